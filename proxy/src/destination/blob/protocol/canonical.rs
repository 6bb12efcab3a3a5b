//! From a request to its canonical action.

use std::borrow::Cow;
use std::collections::BTreeMap;

use gate_core::ledger::Effect;
use gate_core::{ACTION_SCHEMA, Action, ActionFields, Digest, Field};

use super::address::{check_container, parse_query, sas_field, sas_overrides, unique};
use super::blocks::{Marker, Page, parse_id};
use super::headers::Relevant;
use super::operations::Group;
use super::table::COPY_SOURCE;
use super::{
    Addressing, Checksums, Handling, Head, Operation, Outgoing, Place, Sum, Unsupported, invalid,
    listing, names, unsupported, versions,
};

pub const ADAPTER: &str = "zerogate.azure-blob.v1";
pub(super) const SCOPE: &str = "x-ms-encryption-scope";
const STORED_MD5: &str = "x-ms-blob-content-md5";
/// Bound by digest only.
pub(super) const SECRET_HEADERS: [&str; 5] = [
    "x-ms-encryption-key",
    "x-ms-source-encryption-key",
    LEASE_ID,
    PROPOSED_LEASE_ID,
    "x-ms-source-lease-id",
];
const LEASE_ID: &str = "x-ms-lease-id";
pub(super) const PROPOSED_LEASE_ID: &str = "x-ms-proposed-lease-id";
/// Dropping one of these when empty would aim the request at something else.
const NEVER_EMPTY: &[&str] = &["copyid", "deletetype", "prevsnapshot", "snapshot", "versionid"];
/// Setting one of these on an ordinary write needs the administrative action too.
const ESCALATIONS: &[(&str, &str)] = &[
    ("x-ms-blob-public-access", "set_container_acl"),
    ("x-ms-immutability-policy-mode", "set_immutability_policy"),
    ("x-ms-immutability-policy-until-date", "set_immutability_policy"),
    ("x-ms-legal-hold", "set_legal_hold"),
];
const UPLOAD_DEFAULTS: [(&str, &str); 2] =
    [("x-ms-blob-type", "BlockBlob"), ("x-ms-blob-content-type", "application/octet-stream")];

/// What goes upstream with an action but is no part of it.
#[derive(Clone, Default)]
pub struct Extras {
    pub version: String,
    /// Sums of the content, which the gate has checked.
    pub checksums: Checksums,
    /// The upstream id of a block that is copied.
    pub block_id: Option<String>,
    /// The id for a new lease, where the caller leaves the choice open.
    pub(super) new_lease: Option<String>,
    /// The headers that the action holds only as digests.
    pub(super) secrets: Vec<(&'static str, String)>,
}

impl Extras {
    /// The id that the answer to a lease call names. No record holds one, so a retry gets it from
    /// its own request. If the caller proposes none, `choose` must give a retry the same one.
    pub fn lease_id(
        &mut self,
        action: &Action,
        choose: impl FnOnce() -> Option<u128>,
    ) -> Option<String> {
        let secret = |wanted| {
            self.secrets.iter().find(|(name, _)| *name == wanted).map(|(_, id)| id.clone())
        };
        match action.entry("headers", "x-ms-lease-action")? {
            "renew" => secret(LEASE_ID),
            "acquire" if secret(PROPOSED_LEASE_ID).is_none() => {
                self.new_lease = choose().map(super::guid);
                self.new_lease.clone()
            }
            "acquire" | "change" => secret(PROPOSED_LEASE_ID),
            _ => None,
        }
    }
}

/// A request that is understood, short of its body.
#[derive(Clone)]
pub struct Request {
    pub operation: &'static Operation,
    pub place: Place,
    pub extras: Extras,
    /// Sums of the request's body.
    pub checksums: Checksums,
    /// The client's id for the block that it stages.
    pub block_id: String,
    pub content_type: Option<String>,
    headers: BTreeMap<String, String>,
    query: BTreeMap<String, String>,
    source: Option<(Place, &'static str)>,
    source_query: BTreeMap<String, String>,
    /// The version of the source, where that is bound.
    source_state: BTreeMap<String, String>,
    /// How a block list arranges what is not in its body.
    blocks: BTreeMap<String, String>,
}

/// Whether `head` asks if the account has a hierarchical namespace, as pyarrow does before all else.
pub fn is_namespace_probe(head: &Head) -> bool {
    let (_, query) = head.path_and_query();
    head.method == "HEAD" && query.split('&').any(|pair| pair == "action=getAccessControl")
}

pub fn parse(head: &Head, addressing: Addressing) -> Result<Request, Unsupported> {
    let (path, query) = head.path_and_query();
    let (site, path) = addressing.account(path)?;
    let place = Place::parse(&site.account, path)?;
    let mut query = unique(parse_query(query)?)?;
    let mut sent = Relevant::collect(&head.headers)?;
    if let Some(name) = ["resource", "action"].iter().find(|name| query.contains_key(**name)) {
        unsupported!("Data Lake calls ({name}=) are not supported");
    }
    let selectors = ["restype", "comp"].map(|name| query.remove(name).unwrap_or_default());
    let operation =
        Operation::select(head.method, &place, selectors.each_ref().map(String::as_str), |name| {
            sent.get(name)
        })?;

    sent.take("x-ms-client-request-id");
    let mut extras =
        Extras { version: versions::parse(sent.take("x-ms-version"))?, ..Extras::default() };
    let content_type = sent.get("content-type").map(str::to_owned);
    // Put Blob stores the MD5 of its content by default, so stating it only asks for a check.
    let block_blob = operation.handling == Handling::Content
        && sent.get("x-ms-blob-type").is_some_and(|kind| kind.eq_ignore_ascii_case("BlockBlob"));
    let sums = [Sum::MD5, Sum::CRC64].into_iter().chain(block_blob.then_some(STORED_MD5));
    let checksums =
        Checksums(sums.filter_map(|name| Some((name, sent.take(name)?.to_owned()))).collect());
    if matches!(operation.handling, Handling::Content | Handling::Document) {
        // The service answers with an MD5 only if it gets one. It adds the CRC unasked.
        extras.checksums = checksums.clone();
        extras.checksums.0.retain(|(name, _)| *name != Sum::CRC64);
    }
    let mut block_id = String::new();
    if matches!(operation.handling, Handling::StageBlock | Handling::CopyBlock) {
        let Some(id) = query.remove("blockid") else {
            invalid!("MissingRequiredQueryParameter", "{} needs a blockid", operation.title())
        };
        block_id = parse_id(&id)?;
    }
    // Some clients send it with every part of an upload. Azure ignores it there.
    if matches!(operation.comp, "block" | "blocklist") {
        sent.take("x-ms-blob-type");
    }

    let mut headers = sent.bind(operation)?;
    sas_overrides(head)?;
    if let Some(scope) = sas_field(head, "ses")?
        && operation.group == Group::Write
        && operation.binds_header(SCOPE)
        && *headers.entry(SCOPE.into()).or_insert_with(|| scope.clone()) != scope
    {
        invalid!("InvalidHeaderValue", "{SCOPE} is not the scope that the SAS names");
    }
    for name in SECRET_HEADERS {
        if let Some(value) = headers.get_mut(name) {
            let digest = secret_digest(value);
            extras.secrets.push((name, std::mem::replace(value, digest)));
        }
    }
    // The source of a probe of `folder/` is `folder`, which some accounts answer for.
    let folder = place
        .name
        .strip_suffix('/')
        .filter(|folder| head.method == "HEAD" && names::readings(&place.name) == [*folder]);
    let folder = folder.map(|name| Place { name: name.to_owned(), ..place.clone() });
    let (mut source, mut source_query) =
        (folder.map(|folder| (folder, operation.name)), BTreeMap::new());
    if let Some(url) = headers.remove(COPY_SOURCE) {
        let (from, query) = addressing.source(&url)?;
        (source, source_query) = (Some((from, "get_blob")), query);
    }
    for name in ["x-ms-source-container-name", "x-ms-deleted-container-name"] {
        if let Some(container) = headers.get(name) {
            check_container(container)?;
            source =
                Some((Place { container: container.clone(), ..place.clone() }, operation.name));
        }
    }
    let query = bind_query(operation, query)?;
    if operation.name == "list_blobs" && listing::wants_arrow(head, &query)? {
        headers.insert("accept".into(), listing::ARROW.into());
    }
    let tiers_block_blob =
        headers.get("x-ms-access-tier").is_some_and(|tier| !tier.starts_with('P'))
            && operation.name != "set_blob_tier";
    let named = headers.keys().chain(query.keys()).chain(source_query.keys()).map(String::as_str);
    let also =
        [operation.name].into_iter().chain(tiers_block_blob.then_some(versions::BLOCK_BLOB_TIER));
    versions::check(&extras.version, also.chain(named))?;
    Ok(Request {
        operation,
        place,
        extras,
        checksums,
        block_id,
        content_type,
        headers,
        query,
        source,
        source_query,
        source_state: BTreeMap::new(),
        blocks: BTreeMap::new(),
    })
}

fn bind_query(
    operation: &Operation,
    mut query: BTreeMap<String, String>,
) -> Result<BTreeMap<String, String>, Unsupported> {
    query.remove("timeout");
    for (name, value) in &mut query {
        if !operation.query.contains(&name.as_str()) {
            unsupported!("the query parameter {name:?} is not supported on {}", operation.title());
        }
        if value.is_empty() && NEVER_EMPTY.contains(&name.as_str()) {
            invalid!("InvalidQueryParameterValue", "the query parameter {name:?} is empty");
        }
        if matches!(name.as_str(), "include" | "blocklisttype" | "deletetype") {
            let mut words: Vec<_> =
                value.split(',').map(|word| word.trim().to_ascii_lowercase()).collect();
            words.sort();
            words.dedup();
            *value = words.join(",");
        }
    }
    query.retain(|_, value| !value.is_empty());
    Ok(query)
}

pub(super) fn secret_digest(secret: &str) -> String {
    format!("sha256:{}", Digest::of(secret))
}

impl Request {
    pub fn query(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// Stands for the customer key and the scope that the request names, if any.
    pub fn encryption(&self) -> Digest {
        let part = |name| self.headers.get(name).map_or(&[][..], String::as_bytes);
        Digest::of_parts(&["x-ms-encryption-key", "x-ms-encryption-scope"].map(part))
    }

    pub fn effect(&self) -> Effect {
        self.operation.effect(|name| self.headers.contains_key(name))
    }

    /// For a listing with `uncommittedblobs`, the page that it asks for. The request keeps only the
    /// service's own marker.
    pub fn take_page(&mut self) -> Option<Page> {
        self.query("include").filter(|kinds| {
            self.operation.name == "list_blobs" && kinds.contains("uncommittedblobs")
        })?;
        let marker = Marker::parse(&self.query.remove("marker").unwrap_or_default());
        self.query.extend(
            (!marker.upstream.is_empty()).then(|| ("marker".into(), marker.upstream.clone())),
        );
        let [prefix, delimiter, start_from] = ["prefix", "delimiter", "startFrom"]
            .map(|name| self.query(name).unwrap_or_default().to_owned());
        let max_results = self.query("maxresults").and_then(|count| count.parse().ok());
        Some(Page { marker, prefix, delimiter, start_from, max_results })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Whether the service drops the uncommitted blocks of the blob or container when this succeeds.
    pub fn discards_blocks(&self) -> bool {
        match self.operation.name {
            "delete_blob" => {
                self.query.is_empty() && self.header("x-ms-delete-snapshots") != Some("only")
            }
            "put_blob" | "put_blob_from_url" | "copy_blob" | "copy_blob_from_url" => true,
            name => name == "delete_container",
        }
    }

    /// The MD5 that a block list asks to have stored. The service does not check it.
    pub fn stated_md5(&self) -> Checksums {
        Checksums(Vec::from_iter(self.header(STORED_MD5).map(|md5| (STORED_MD5, md5.to_owned()))))
    }

    /// Notes that the stated MD5 is the content's own, and so says nothing that its digest does not.
    pub fn confirm_md5(&mut self) {
        self.extras.checksums = self.stated_md5();
        self.headers.remove(STORED_MD5);
    }

    /// Makes a block list a `put_block_list` with this binding, and not the upload of its body.
    pub fn arranging(self, blocks: BTreeMap<String, String>) -> Self {
        Self { blocks, ..self }
    }

    pub fn has_source(&self) -> bool {
        self.source.is_some()
    }

    /// The read that shows which version of its source the request would take.
    pub fn read_source(&self) -> Option<Outgoing> {
        let (place, _) = self.source.as_ref()?;
        let container = place.name.is_empty().then_some(("restype", "container"));
        let version = self.source_query.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let mut read = Outgoing::read("HEAD", place, &Vec::from_iter(version.chain(container)));
        let secrets = self.extras.secrets.iter().map(|(name, value)| (*name, value));
        let plain = self.headers.iter().map(|(name, value)| (name.as_str(), value));
        for (name, value) in plain.filter(|(name, _)| !SECRET_HEADERS.contains(name)).chain(secrets)
        {
            if let Some(rest) = name.strip_prefix("x-ms-source-encryption-") {
                read.set_header(&format!("x-ms-encryption-{rest}"), value);
            }
        }
        Some(read)
    }

    pub fn with_source_state(self, etag: &str, bytes: Option<&str>) -> Self {
        let state = [("etag", etag), ("bytes", bytes.unwrap_or("0"))];
        Self {
            source_state: state.map(|(name, value)| (name.to_owned(), value.to_owned())).into(),
            ..self
        }
    }

    /// If a source's version is bound, the fingerprint without it. A retry is the same request
    /// even after its source has changed.
    pub fn fingerprint_as_sent(&self) -> Option<Digest> {
        if self.source_state.is_empty() {
            return None;
        }
        let sent = Self { source_state: BTreeMap::new(), ..self.clone() };
        Some(sent.into_action(0, Digest::of("")).ok()?.0.fingerprint())
    }

    /// The action as far as the head shows it. Its digest is empty.
    pub fn into_unread_action(mut self, body_bytes: u64) -> Result<Action, Unsupported> {
        if self.operation.handling == Handling::CommitBlocks && self.blocks.is_empty() {
            self.confirm_md5();
        }
        let mut fields = ActionFields::clone(&self.into_action(body_bytes, Digest::default())?.0);
        fields.metadata.insert("body_sha256".into(), Field::Text(String::new()));
        freeze(fields)
    }

    /// For a block, the two actions that its list may turn out to be: an upload, and an append.
    pub fn possible_commits(&self) -> Result<[Action; 2], Unsupported> {
        let operation =
            Operation::for_action("put_block_list", &self.place).unwrap_or(self.operation);
        let list = Self { operation, headers: BTreeMap::new(), ..self.clone() };
        Ok([list.clone().into_unread_action(0)?, list.arranging_unseen().into_unread_action(0)?])
    }

    /// Makes a block list a `put_block_list` before its layout is known.
    pub fn arranging_unseen(self) -> Self {
        self.arranging([("layout_sha256".into(), String::new())].into())
    }

    /// The action that sends a body of this size and digest. For a block list, the body is the
    /// content of its new blocks.
    pub fn into_action(
        self,
        body_bytes: u64,
        body_sha256: Digest,
    ) -> Result<(Action, Extras), Unsupported> {
        let operation = match self.operation.handling {
            Handling::Plain | Handling::CopyBlock if body_bytes > 0 => {
                unsupported!("{} takes no body", self.operation.title())
            }
            Handling::CommitBlocks if self.blocks.is_empty() => {
                Operation::for_action("put_blob", &self.place)
            }
            _ => Some(self.operation).filter(|operation| operation.is_action()),
        };
        let Some(operation) = operation else {
            unsupported!("{} is not one action", self.operation.title())
        };

        let source =
            self.source.into_iter().flat_map(|(Place { account, container, name }, requires)| {
                [
                    ("account", account),
                    ("container", container),
                    ("name", name),
                    ("requires", requires.to_owned()),
                ]
            });
        let maps = [
            ("blocks", self.blocks),
            ("headers", self.headers),
            ("query", self.query),
            ("source", source.map(|(key, value)| (key.to_owned(), value)).collect()),
            ("source_query", self.source_query),
            ("source_state", self.source_state),
        ];

        let mut fields = base(operation.name, operation.group.as_str(), self.place);
        fields.executable = Some(format!("AzureBlob.{}", operation.title().replace(' ', "")));
        fields.reversible = operation.effect(|_| false) == Effect::Read;
        fields.metadata.insert("body_bytes".into(), Field::Number(body_bytes));
        fields.metadata.insert("body_sha256".into(), Field::Text(body_sha256.to_string()));
        fields.metadata.extend(
            maps.into_iter()
                .filter(|(_, map)| !map.is_empty())
                .map(|(name, map)| (name.into(), Field::Map(map))),
        );
        add_implied(&mut fields);
        Ok((freeze(fields)?, self.extras))
    }
}

/// Adds what follows from an action's names and headers: their other readings, an upload's
/// defaults, and the other actions that it needs. `policy test` does the same to its cases.
pub fn add_implied(action: &mut ActionFields) {
    let ([.., source], mut own) = (action.source(), names::readings(&action.subject));
    let probed = action.entry("source", "requires") == Some(&action.operation);
    own.retain(|name| !(probed && name == source));
    for (member, readings) in [("also_named", own), ("source_also_named", names::readings(source))]
    {
        if !readings.is_empty() {
            action.metadata.insert(member.into(), Field::List(readings));
        }
    }
    let sets = |header: &str| {
        let headers = action.map("headers");
        headers.iter().any(|(name, value)| {
            name.eq_ignore_ascii_case(header)
                && (header, value.as_str()) != ("x-ms-legal-hold", "false")
        })
    };
    let escalations =
        ESCALATIONS.iter().filter(|(header, needs)| sets(header) && *needs != action.operation);
    let mut also_requires: Vec<_> = escalations.map(|(_, needs)| (*needs).to_owned()).collect();
    also_requires.dedup();
    if !also_requires.is_empty() {
        action.metadata.insert("also_requires".into(), Field::List(also_requires));
    }
    if action.operation == "put_blob"
        && let Field::Map(headers) =
            action.metadata.entry("headers".into()).or_insert(Field::Map(BTreeMap::new()))
    {
        for (name, default) in UPLOAD_DEFAULTS {
            if !headers.keys().any(|set| set.eq_ignore_ascii_case(name)) {
                headers.insert(name.to_owned(), default.to_owned());
            }
        }
    }
}

/// Stands in the receipt of a request that has no action. The query is left out: it may hold a SAS.
pub fn placeholder(head: &Head, addressing: Addressing) -> Result<Action, Unsupported> {
    let clip = |text: &str| text[..text.floor_char_boundary(1024)].to_owned();
    let (path, _) = head.path_and_query();
    let place = match addressing.account(path) {
        Ok((site, rest)) => Place::parse(&site.account, rest).unwrap_or_else(|_| Place {
            account: site.account.clone(),
            container: String::new(),
            name: clip(rest.trim_start_matches('/')),
        }),
        Err(_) => Place { name: clip(path), ..Place::default() },
    };
    let mut fields = base("unsupported", "unknown", place);
    fields.metadata.insert("method".into(), Field::Text(clip(head.method)));
    freeze(fields)
}

fn base(
    operation: &'static str,
    category: &'static str,
    Place { account, container, name }: Place,
) -> ActionFields {
    ActionFields {
        adapter: ADAPTER.into(),
        category: category.into(),
        executable: None,
        metadata: BTreeMap::new(),
        operation: operation.into(),
        reversible: false,
        runtime: "http".into(),
        schema_version: ACTION_SCHEMA.into(),
        subject: name,
        systems_touched: vec![Cow::Borrowed("azure_blob")],
        target: if container.is_empty() { account } else { format!("{account}/{container}") },
    }
}

fn freeze(fields: ActionFields) -> Result<Action, Unsupported> {
    Action::new(fields).map_err(|error| Unsupported::new(error.to_string()))
}

#[cfg(test)]
mod tests;
