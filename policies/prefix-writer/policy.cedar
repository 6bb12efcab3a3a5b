// An exporter adds files under one prefix, within a quota, and never replaces one.
// The gate's configuration needs a [[quotas]] entry with the key "exports".

@id("add-exports") @quota("exports")
permit (principal == Agent::"exporter", action in [Action::"put_blob", Action::"copy_blob"], resource)
when { resource.container == "lake" && resource.name like "exports/*" && context.bytes <= 104857600 }
unless { context.may_replace };

// This is also what lets it copy: a copy needs get_blob on its source.
@id("read-exports")
permit (principal == Agent::"exporter", action in Action::"read", resource)
when { resource.container == "lake" && resource.name like "exports/*" };

@id("list-exports")
permit (principal == Agent::"exporter", action == Action::"list_blobs", resource)
when { resource.container == "lake" }
when { context.query.hasTag("prefix") && context.query.getTag("prefix") like "exports/*" };

// An archived blob takes hours to read back.
@id("no-archive")
forbid (principal, action, resource)
when { context.headers.hasTag("x-ms-access-tier") && context.headers.getTag("x-ms-access-tier") == "Archive" };
