// A research agent reads one container, except for what is under restricted/.

@id("read-corpus")
permit (principal == Agent::"researcher", action in Action::"read", resource)
when { principal.workspace == "acme" && resource.container == "corpus" };

@id("keep-out-of-restricted")
forbid (principal, action, resource)
when { resource.name like "restricted/*" };

// A listing and a tag search name no blob, so the rule above does not see them. A plain listing
// still shows the names and sizes under restricted/.
@id("no-details-in-listings")
forbid (principal, action == Action::"list_blobs", resource)
when { context.query.hasTag("include") };

@id("no-tag-search")
forbid (principal, action == Action::"find_blobs_by_tags", resource);
