//! From an action to the request that goes upstream.

use gate_core::ActionFields;

use super::address::{encode_pairs, parse_query, sas_field};
use super::canonical::{PROPOSED_LEASE_ID, SCOPE, SECRET_HEADERS, secret_digest};
use super::table::COPY_SOURCE;
use super::{
    Addressing, DEFAULT_VERSION, Extras, Handling, Head, Operation, Place, Sum, Unsupported,
    conditions, listing, unsupported,
};

const TAG_OPTION: &str = "x-ms-copy-source-tag-option";
const IF_SOURCE: &str = "x-ms-source-if-match";
const IF_SOURCE_TAGS: &str = "x-ms-source-if-tags";

/// Never passed on by shadow mode: credentials, framing, and what is meant for the gate.
const NOT_PASSED_ON: &[&str] = &[
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "date",
    "expect",
    "host",
    "idempotency-key",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-ms-client-request-id",
    "x-ms-copy-source-authorization",
    "x-ms-date",
];

/// A request that lacks only its endpoint, date, length and credential.
#[derive(Clone, PartialEq, Eq)]
pub struct Outgoing {
    pub account: String,
    pub method: String,
    /// Encoded, and relative to the account.
    pub path: String,
    pub query: Vec<(String, String)>,
    pub headers: Vec<(String, String)>,
    pub source: Option<Source>,
}

/// The blob that a copy reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub place: Place,
    pub query: Vec<(String, String)>,
    /// The service copies in the background, and then accepts no bearer token for the source.
    pub asynchronous: bool,
    /// The request's own credential does not cover it, even within one account.
    pub needs_sas: bool,
    /// The service reads its tags too.
    pub with_tags: bool,
}

impl Outgoing {
    /// A read of the gate's own.
    pub fn read(method: &str, place: &Place, query: &[(&str, &str)]) -> Self {
        Self {
            account: place.account.clone(),
            method: method.to_owned(),
            path: place.path(),
            query: query.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect(),
            headers: vec![("x-ms-version".to_owned(), DEFAULT_VERSION.to_owned())],
            source: None,
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(sent, _)| sent.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn set_header(&mut self, name: &str, value: impl Into<String>) {
        self.headers.push((name.to_owned(), value.into()));
    }

    pub fn remove_header(&mut self, name: &str) {
        self.headers.retain(|(sent, _)| !sent.eq_ignore_ascii_case(name));
    }

    /// Turns an upload into the Put Block List that commits it, if the blob is still at `base`.
    /// The caller's own conditions have been found to hold for that version.
    pub fn into_block_list(mut self, base: Option<&str>) -> Self {
        self.query.retain(|(name, _)| name != "comp");
        self.query.push(("comp".into(), "blocklist".into()));
        if let Some(base) = base {
            conditions::HEADERS.into_iter().for_each(|name| self.remove_header(name));
            self.set_header("if-match", base);
        }
        for name in ["x-ms-blob-type", "content-type", Sum::MD5, Sum::CRC64] {
            self.remove_header(name);
        }
        self.set_header("content-type", "application/xml");
        self
    }

    /// The Put Block that stages `id` for this list.
    pub fn put_block(&self, id: &str) -> Self {
        let query = vec![("comp".into(), "block".into()), ("blockid".into(), id.to_owned())];
        Self { query, ..self.on_same_blob("PUT", &["x-ms-encryption-"]) }
    }

    /// The read of a block that this list keeps, from the version that it builds on.
    pub fn get_block(&self, base: &str, offset: u64, size: u64) -> Self {
        let mut read =
            self.on_same_blob("GET", &["x-ms-encryption-key", "x-ms-encryption-algorithm"]);
        read.set_header("if-match", base);
        read.set_header(
            "x-ms-range",
            format!("bytes={offset}-{}", offset + size.saturating_sub(1)),
        );
        read
    }

    fn on_same_blob(&self, method: &str, prefixes: &[&str]) -> Self {
        let shared = |(name, _): &&(String, String)| {
            let name = name.to_ascii_lowercase();
            matches!(&*name, "x-ms-version" | "x-ms-lease-id" | "x-ms-client-request-id")
                || prefixes.iter().any(|prefix| name.starts_with(prefix))
        };
        Self {
            account: self.account.clone(),
            method: method.to_owned(),
            path: self.path.clone(),
            query: Vec::new(),
            headers: self.headers.iter().filter(shared).cloned().collect(),
            source: None,
        }
    }

    pub fn has_query(&self, name: &str, value: &str) -> bool {
        self.query.iter().any(|pair| (pair.0.as_str(), pair.1.as_str()) == (name, value))
    }

    /// The head as HTTP/1.1, unless some part of it could end its line early.
    pub fn to_wire(&self, target: &str, host: &str) -> Option<Vec<u8>> {
        let word = |text: &str| text.bytes().all(|byte| byte > b' ');
        let mut wire = String::with_capacity(2048);
        wire.extend([&self.method, " ", target, " HTTP/1.1\r\nHost: ", host, "\r\n"]);
        for (name, value) in &self.headers {
            (word(name) && memchr::memchr3(b'\r', b'\n', 0, value.as_bytes()).is_none())
                .then_some(())?;
            wire.extend([name, ": ", value, "\r\n"]);
        }
        wire.push_str("\r\n");
        (word(&self.method) && word(target)).then(|| wire.into_bytes())
    }

    /// `path`, `query` and an already encoded `sas` as one request target.
    pub fn target(path: &str, query: &[(String, String)], sas: &str) -> String {
        let query = encode_pairs(query.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        match (query.as_str(), sas) {
            ("", "") => path.to_owned(),
            ("", only) | (only, "") => format!("{path}?{only}"),
            (query, sas) => format!("{path}?{query}&{sas}"),
        }
    }
}

impl Place {
    /// Where `action` acts.
    pub fn of(action: &ActionFields) -> Self {
        let (account, container) = action.target.split_once('/').unwrap_or((&action.target, ""));
        Self {
            account: account.to_owned(),
            container: container.to_owned(),
            name: action.subject.clone(),
        }
    }
}

impl Source {
    /// What `action` copies from, if it is a copy.
    pub fn of(action: &ActionFields) -> Option<Self> {
        let part = |name| action.entry("source", name).map(str::to_owned);
        part("requires").filter(|requires| requires == "get_blob")?;
        let place =
            Place { account: part("account")?, container: part("container")?, name: part("name")? };
        let asynchronous = matches!(&*action.operation, "copy_blob" | "incremental_copy_blob");
        Some(Self {
            place,
            query: Vec::from_iter(action.map("source_query").clone()),
            asynchronous,
            needs_sas: action.operation == "incremental_copy_blob",
            with_tags: action.entry("headers", TAG_OPTION) == Some("COPY")
                || action.entry("headers", IF_SOURCE_TAGS).is_some(),
        })
    }
}

/// Builds the upstream request from the action. `extras` adds only what names no effect, and the
/// secrets whose digests the action holds.
pub fn rebuild(action: &ActionFields, extras: &Extras) -> Result<Outgoing, Unsupported> {
    let place = Place::of(action);
    let Some(operation) = Operation::for_action(&action.operation, &place) else {
        unsupported!("{:?} is not a Blob operation", action.operation);
    };
    let pairs = |map| Vec::from_iter(action.map(map).clone());
    let selectors = [("restype", operation.restype), ("comp", operation.comp)]
        .into_iter()
        .filter(|(_, value)| !value.is_empty());
    let mut query: Vec<_> =
        selectors.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    query.extend(pairs("query"));
    query.extend(extras.block_id.clone().map(|id| ("blockid".to_owned(), id)));

    let mut headers = pairs("headers");
    for (name, value) in
        headers.iter_mut().filter(|(name, _)| SECRET_HEADERS.contains(&name.as_str()))
    {
        match extras
            .secrets
            .iter()
            .find(|(secret, text)| secret == name && secret_digest(text) == *value)
        {
            Some((_, text)) => value.clone_from(text),
            None => unsupported!("the request lacks the {name} that its action names"),
        }
    }
    headers.push(("x-ms-version".to_owned(), extras.version.clone()));
    headers.extend(extras.new_lease.clone().map(|id| (PROPOSED_LEASE_ID.to_owned(), id)));
    headers.extend(extras.checksums.0.iter().map(|(name, sum)| ((*name).to_owned(), sum.clone())));
    if operation.handling == Handling::Document {
        headers.push(("content-type".to_owned(), "application/xml".to_owned()));
    }

    let source = Source::of(action);
    let method = operation.methods.first().copied().unwrap_or_default().to_owned();
    let version = action.entry("source_state", "etag").filter(|_| source.is_some());
    let mut request =
        Outgoing { path: place.path(), account: place.account, method, query, headers, source };
    // A caller's own condition is judged here. A service might read it as met by any version.
    if let Some(etag) = version {
        let met =
            action.entry("headers", IF_SOURCE).is_none_or(|own| conditions::matches(own, etag));
        request.remove_header(IF_SOURCE);
        request.set_header(IF_SOURCE, if met { etag } else { conditions::NO_VERSION });
    }
    Ok(request)
}

/// Shadow mode's version of a request that is not understood: as it came, less its credentials.
pub fn passthrough(head: &Head, addressing: Addressing) -> Result<Outgoing, Unsupported> {
    let (path, query) = head.path_and_query();
    let (site, path) = addressing.account(path)?;
    let query = parse_query(query)?;
    // Matched loosely, and anywhere that a lenient server might look for it.
    let hands_out_credential = |(name, value): &(String, String)| {
        let pair = format!("{name}={value}").to_ascii_lowercase();
        pair.contains("userdelegationkey") || (pair.contains("comp") && pair.contains("session"))
    };
    if query.iter().any(hands_out_credential) {
        unsupported!("a call that hands out a credential is never forwarded");
    }
    let path = if path.is_empty() { "/" } else { path }.to_owned();
    let (account, method) = (site.account.clone(), head.method.to_owned());
    let mut outgoing = Outgoing { account, method, path, query, headers: Vec::new(), source: None };
    for &(sent, value) in &head.headers {
        let (name, value) = (sent.to_ascii_lowercase(), String::from_utf8_lossy(value));
        if name == COPY_SOURCE
            && let Ok((place, query)) = addressing.source(&value)
        {
            let (has, needs_sas) = (
                |name| head.values(name).next().is_some(),
                outgoing.has_query("comp", "incrementalcopy"),
            );
            let synchronous = outgoing.query.iter().any(|(name, _)| name == "comp")
                || has("x-ms-requires-sync")
                || has("x-ms-blob-type");
            outgoing.source = Some(Source {
                place,
                query: query.into_iter().collect(),
                asynchronous: needs_sas || !synchronous,
                needs_sas,
                with_tags: has(TAG_OPTION) || has(IF_SOURCE_TAGS),
            });
        } else if !NOT_PASSED_ON.contains(&name.as_str()) && !name.starts_with("x-zerogate-") {
            outgoing.set_header(sent, value);
        }
    }
    if let Some(scope) = sas_field(head, "ses")?.filter(|_| outgoing.header(SCOPE).is_none()) {
        outgoing.set_header(SCOPE, scope);
    }
    if outgoing.has_query("comp", "list")
        && !listing::wants_arrow(head, &outgoing.query.iter().cloned().collect())?
    {
        outgoing.remove_header("accept");
    }
    if outgoing.header("x-ms-version").is_none() {
        outgoing.set_header("x-ms-version", DEFAULT_VERSION);
    }
    Ok(outgoing)
}
