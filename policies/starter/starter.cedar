// What is not permitted is denied, and a forbid beats any permit.
// `zerogate policy schema` lists the actions and what a condition can read.

@id("read-reports")
permit (principal == Agent::"report-bot", action in Action::"read", resource)
when { resource.container == "reports" };

@id("create-reports")
permit (principal == Agent::"report-bot", action == Action::"create_container", resource)
when { resource.container == "reports" };

@id("write-daily") @quota("reports")
permit (principal == Agent::"report-bot", action == Action::"put_blob", resource)
when { resource.container == "reports" && resource.name like "daily/*" && context.bytes <= 1048576 };

// Writing over a report destroys it as a delete does. An upload with If-None-Match: * cannot.
@id("replace-with-review") @review("a replaced report cannot be brought back")
permit (principal == Agent::"report-bot", action == Action::"put_blob", resource)
when { resource.container == "reports" && resource.name like "daily/*" && context.bytes <= 1048576 }
when { context.may_replace };

@id("delete-with-review") @review("a deleted report cannot be brought back")
permit (principal == Agent::"report-bot", action == Action::"delete_blob", resource)
when { resource.container == "reports" };
