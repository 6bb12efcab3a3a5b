//! Every Blob operation that the gate knows. The first row that matches a request is taken.

use super::operations::Group::{self, Administer, Delete, Read, Write};
use super::operations::Handling::{
    self, Batch, CommitBlocks, Content, CopyBlock, Document, Refused, StageBlock,
};
use super::operations::{Level, Operation};

type Names = &'static [&'static str];

pub(super) const METADATA_PREFIX: &str = "x-ms-meta-";
pub(super) const COPY_SOURCE: &str = "x-ms-copy-source";

const METADATA: Names = &[METADATA_PREFIX];
const LEASE: Names = &["x-ms-lease-id"];
const DATES: Names = &["if-modified-since", "if-unmodified-since"];
const IF_TAGS: Names = &["x-ms-if-tags"];
const CONDITIONS: Names = &[
    "if-match",
    "if-none-match",
    "if-modified-since",
    "if-unmodified-since",
    "x-ms-if-tags",
    "x-ms-lease-id",
];
const BLOB_CONDITIONS: Names = &[
    "x-ms-blob-if-match",
    "x-ms-blob-if-none-match",
    "x-ms-blob-if-modified-since",
    "x-ms-blob-if-unmodified-since",
];
const PROPERTIES: Names = &[
    "x-ms-blob-cache-control",
    "x-ms-blob-content-disposition",
    "x-ms-blob-content-encoding",
    "x-ms-blob-content-language",
    "x-ms-blob-content-md5",
    "x-ms-blob-content-type",
];
const NEW_BLOB: Names = &[METADATA_PREFIX, "x-ms-tags", "x-ms-access-tier"];
const RETENTION: Names =
    &["x-ms-immutability-policy-until-date", "x-ms-immutability-policy-mode", "x-ms-legal-hold"];
const ENCRYPTION: Names = &[
    "x-ms-encryption-key",
    "x-ms-encryption-key-sha256",
    "x-ms-encryption-algorithm",
    "x-ms-encryption-scope",
];
const SOURCE: Names = &[
    COPY_SOURCE,
    "x-ms-source-if-match",
    "x-ms-source-if-none-match",
    "x-ms-source-if-modified-since",
    "x-ms-source-if-unmodified-since",
    "x-ms-source-if-tags",
    "x-ms-source-lease-id",
    "x-ms-source-content-md5",
    "x-ms-source-content-crc64",
    "x-ms-source-encryption-key",
    "x-ms-source-encryption-key-sha256",
    "x-ms-source-encryption-algorithm",
];
const SOURCE_RANGE: Names = &["x-ms-source-range"];
const RANGE: Names = &["x-ms-range"];
const LEASING: Names = &[
    "x-ms-lease-action",
    "x-ms-lease-duration",
    "x-ms-lease-break-period",
    "x-ms-proposed-lease-id",
];
const APPEND: Names = &["x-ms-blob-condition-appendpos", "x-ms-blob-condition-maxsize"];
const PAGES: Names = &[
    "x-ms-page-write",
    "x-ms-range",
    "x-ms-if-sequence-number-le",
    "x-ms-if-sequence-number-lt",
    "x-ms-if-sequence-number-eq",
];
const PAGE_BLOB: Names = &["x-ms-blob-content-length", "x-ms-blob-sequence-number"];
const PUBLIC: Names = &["x-ms-blob-public-access"];

const VERSION: Names = &["snapshot", "versionid"];

const GET: Names = &["GET"];
const GET_OR_HEAD: Names = &["GET", "HEAD"];
const HEAD: Names = &["HEAD"];
const PUT: Names = &["PUT"];
const POST: Names = &["POST"];
const DELETE: Names = &["DELETE"];

const CREDENTIAL: Handling = Refused("it hands out a credential");
const DATA_LAKE: Handling = Refused("Data Lake calls are not supported");

#[rustfmt::skip]
pub static OPERATIONS: &[Operation] = &[
    account("list_containers", Read, GET, "", "list").query(&["prefix", "marker", "maxresults", "include"]),
    account("get_service_properties", Read, GET, "service", "properties"),
    account("set_service_properties", Administer, PUT, "service", "properties").with(Document),
    account("get_service_stats", Read, GET, "service", "stats"),
    account("get_user_delegation_key", Administer, POST, "service", "userdelegationkey").with(CREDENTIAL),
    account("find_blobs_by_tags", Read, GET, "", "blobs").query(&["where", "marker", "maxresults", "include"]),
    account("blob_batch", Write, POST, "", "batch").with(Batch),
    // The JS SDK takes a path-style account for a container.
    account("blob_batch", Write, POST, "container", "batch").with(Batch),
    account("get_account_information", Read, GET_OR_HEAD, "account", "properties").query(VERSION).at_any_level(),

    container("create_container", Write, PUT, "").headers(&[METADATA, PUBLIC, &["x-ms-default-encryption-scope", "x-ms-deny-encryption-scope-override"]]),
    container("get_container_properties", Read, GET_OR_HEAD, "").headers(&[LEASE]),
    container("delete_container", Delete, DELETE, "").headers(&[LEASE, DATES]),
    container("get_container_metadata", Read, GET_OR_HEAD, "metadata").headers(&[LEASE]),
    container("set_container_metadata", Write, PUT, "metadata").headers(&[METADATA, LEASE, DATES]),
    container("get_container_acl", Read, GET_OR_HEAD, "acl").headers(&[LEASE]),
    container("set_container_acl", Administer, PUT, "acl").with(Document).headers(&[PUBLIC, LEASE, DATES]),
    container("lease_container", Write, PUT, "lease").once().headers(&[LEASING, LEASE, DATES]),
    container("restore_container", Administer, PUT, "undelete").once().headers(&[&["x-ms-deleted-container-name", "x-ms-deleted-container-version"]]),
    container("rename_container", Administer, PUT, "rename").once().headers(&[&["x-ms-source-container-name", "x-ms-source-lease-id"]]),
    container("list_blobs", Read, GET, "list").query(&["prefix", "delimiter", "marker", "maxresults", "include", "showonly", "startFrom", "endBefore"]),
    container("find_blobs_by_tags", Read, GET, "blobs").query(&["where", "marker", "maxresults", "include"]),
    container("blob_batch", Write, POST, "batch").with(Batch),
    container("create_session", Administer, POST, "session").with(CREDENTIAL),

    blob("get_blob", Read, GET, "").query(VERSION).headers(&[RANGE, CONDITIONS, ENCRYPTION, &["x-ms-range-get-content-md5", "x-ms-range-get-content-crc64"]]),
    blob("get_blob_properties", Read, HEAD, "").query(VERSION).headers(&[CONDITIONS, ENCRYPTION]),
    blob("delete_blob", Delete, DELETE, "").query(&["snapshot", "versionid", "deletetype"]).headers(&[CONDITIONS, &["x-ms-delete-snapshots", "x-ms-access-tier-if-modified-since", "x-ms-access-tier-if-unmodified-since"]]),
    blob("rename_path", Write, PUT, "").when(&[("x-ms-rename-source", "")]).with(DATA_LAKE),
    blob("put_blob_from_url", Write, PUT, "").once().when(&[(COPY_SOURCE, ""), ("x-ms-blob-type", "BlockBlob")]).headers(&[SOURCE, NEW_BLOB, PROPERTIES, CONDITIONS, ENCRYPTION, &["x-ms-blob-type", "x-ms-copy-source-blob-properties", "x-ms-copy-source-tag-option"]]),
    blob("copy_blob_from_url", Write, PUT, "").once().when(&[(COPY_SOURCE, ""), ("x-ms-requires-sync", "true")]).headers(&[SOURCE, NEW_BLOB, RETENTION, CONDITIONS, &["x-ms-requires-sync", "x-ms-encryption-scope", "x-ms-copy-source-tag-option"]]),
    blob("copy_blob", Write, PUT, "").once().when(&[(COPY_SOURCE, "")]).headers(&[SOURCE, NEW_BLOB, RETENTION, CONDITIONS, &["x-ms-requires-sync", "x-ms-rehydrate-priority", "x-ms-seal-blob"]]),
    blob("put_blob", Write, PUT, "").with(Content).when(&[("x-ms-blob-type", "")]).headers(&[NEW_BLOB, PROPERTIES, RETENTION, CONDITIONS, ENCRYPTION, PAGE_BLOB, &["x-ms-blob-type"]]),
    blob("abort_copy_blob", Write, PUT, "copy").query(&["copyid"]).headers(&[LEASE, &["x-ms-copy-action"]]),
    blob("incremental_copy_blob", Write, PUT, "incrementalcopy").once().when(&[(COPY_SOURCE, "")]).headers(&[&[COPY_SOURCE], CONDITIONS]),
    blob("put_block_from_url", Write, PUT, "block").once().when(&[(COPY_SOURCE, "")]).with(CopyBlock).headers(&[SOURCE, SOURCE_RANGE, LEASE, ENCRYPTION]),
    blob("put_block", Write, PUT, "block").with(StageBlock).headers(&[LEASE, ENCRYPTION]),
    blob("put_block_list", Write, PUT, "blocklist").with(CommitBlocks).headers(&[NEW_BLOB, PROPERTIES, RETENTION, CONDITIONS, ENCRYPTION]),
    blob("get_block_list", Read, GET, "blocklist").query(&["blocklisttype", "snapshot", "versionid"]).headers(&[LEASE, IF_TAGS]),
    blob("append_block_from_url", Write, PUT, "appendblock").once().when(&[(COPY_SOURCE, "")]).headers(&[SOURCE, SOURCE_RANGE, APPEND, CONDITIONS, ENCRYPTION]),
    blob("append_block", Write, PUT, "appendblock").once().with(Content).headers(&[APPEND, CONDITIONS, ENCRYPTION]),
    blob("seal_append_blob", Write, PUT, "seal").headers(&[APPEND, CONDITIONS]),
    blob("put_page_from_url", Write, PUT, "page").once().when(&[(COPY_SOURCE, ""), ("x-ms-page-write", "update")]).headers(&[SOURCE, SOURCE_RANGE, PAGES, CONDITIONS, ENCRYPTION]),
    blob("put_page", Write, PUT, "page").with(Content).when(&[("x-ms-page-write", "update")]).headers(&[PAGES, CONDITIONS, ENCRYPTION]),
    blob("clear_page", Write, PUT, "page").when(&[("x-ms-page-write", "clear")]).headers(&[PAGES, CONDITIONS, ENCRYPTION]),
    blob("get_page_ranges", Read, GET, "pagelist").query(&["snapshot", "versionid", "prevsnapshot", "marker", "maxresults"]).headers(&[RANGE, CONDITIONS]),
    blob("set_blob_properties", Write, PUT, "properties").headers(&[PROPERTIES, PAGE_BLOB, CONDITIONS, ENCRYPTION, &["x-ms-sequence-number-action"]]),
    blob("get_blob_metadata", Read, GET_OR_HEAD, "metadata").query(VERSION).headers(&[CONDITIONS, ENCRYPTION]),
    blob("set_blob_metadata", Write, PUT, "metadata").headers(&[METADATA, CONDITIONS, ENCRYPTION]),
    blob("get_blob_tags", Read, GET, "tags").query(VERSION).headers(&[LEASE, IF_TAGS, BLOB_CONDITIONS]),
    blob("set_blob_tags", Write, PUT, "tags").with(Document).query(&["versionid"]).headers(&[LEASE, IF_TAGS, BLOB_CONDITIONS]),
    blob("set_blob_tier", Write, PUT, "tier").query(VERSION).headers(&[LEASE, IF_TAGS, &["x-ms-access-tier", "x-ms-rehydrate-priority"]]),
    blob("lease_blob", Write, PUT, "lease").once().headers(&[LEASING, CONDITIONS]),
    blob("snapshot_blob", Write, PUT, "snapshot").once().headers(&[METADATA, CONDITIONS, ENCRYPTION]),
    blob("undelete_blob", Write, PUT, "undelete"),
    blob("set_blob_expiry", Delete, PUT, "expiry").once().headers(&[&["x-ms-expiry-option", "x-ms-expiry-time"]]),
    blob("set_immutability_policy", Administer, PUT, "immutabilityPolicies").query(VERSION).headers(&[&["x-ms-immutability-policy-until-date", "x-ms-immutability-policy-mode", "if-unmodified-since"]]),
    blob("delete_immutability_policy", Administer, DELETE, "immutabilityPolicies").query(VERSION),
    blob("set_legal_hold", Administer, PUT, "legalhold").query(VERSION).headers(&[&["x-ms-legal-hold"]]),
    blob("query_blob_contents", Read, POST, "query").with(Document).query(VERSION).headers(&[CONDITIONS, ENCRYPTION]),
    blob("get_blob_layout", Read, GET, "layout").with(Refused("it points the client at endpoints other than the gate")),
    blob("update_path", Write, &["PATCH"], "").at_any_level().with(DATA_LAKE),
    blob("cors_preflight", Read, &["OPTIONS"], "").at_any_level().with(Refused("the gate does not serve browsers")),
];

const fn blob(name: &'static str, group: Group, methods: Names, comp: &'static str) -> Operation {
    let (handling, levels) = (Handling::Plain, &[Level::Blob]);
    Operation {
        name,
        group,
        handling,
        idempotent: true,
        methods,
        levels,
        restype: "",
        comp,
        selectors: &[],
        headers: &[],
        query: &[],
    }
}

const fn container(
    name: &'static str,
    group: Group,
    methods: Names,
    comp: &'static str,
) -> Operation {
    Operation {
        levels: &[Level::Container],
        restype: "container",
        ..blob(name, group, methods, comp)
    }
}

const fn account(
    name: &'static str,
    group: Group,
    methods: Names,
    restype: &'static str,
    comp: &'static str,
) -> Operation {
    Operation { levels: &[Level::Account], restype, ..blob(name, group, methods, comp) }
}

impl Operation {
    const fn with(self, handling: Handling) -> Self {
        Self { handling, ..self }
    }

    const fn once(self) -> Self {
        Self { idempotent: false, ..self }
    }

    const fn at_any_level(self) -> Self {
        Self { levels: Level::ALL, ..self }
    }

    const fn when(self, selectors: &'static [(&'static str, &'static str)]) -> Self {
        Self { selectors, ..self }
    }

    const fn headers(self, headers: &'static [Names]) -> Self {
        Self { headers, ..self }
    }

    const fn query(self, query: Names) -> Self {
        Self { query, ..self }
    }
}
