use std::collections::{BTreeSet, HashMap};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::destination::blob::protocol::{OPERATIONS, Outgoing, Site, rebuild};

fn canonicalize(
    method: &str,
    host: &str,
    target: &str,
    headers: &[(String, String)],
) -> Result<(Action, Outgoing), Unsupported> {
    let sites = [Site {
        account: "acct".into(),
        endpoint: "https://upstream.test".into(),
        hosts: vec!["acct.blob.test".into()],
    }];
    let head = Head {
        method,
        target,
        headers: headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
    };
    let (action, extras) = parse(&head, Addressing { sites: &sites, authority: host })?
        .into_action(0, Digest::of(""))?;
    let mut outgoing = rebuild(&action, &extras)?;
    // The version is forwarded and recorded, and is no part of the action.
    outgoing.headers.retain(|(name, _)| name != "x-ms-version");
    Ok((action, outgoing))
}

fn request(method: &str, target: &str, headers: &[(&str, &str)]) -> Result<Action, Unsupported> {
    let headers: Vec<_> =
        headers.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
    canonicalize(method, "gate", target, &headers).map(|(action, _)| action)
}

/// Spells one of a few effects in one of many ways. The effect is the returned key.
fn random_request(rng: &mut StdRng) -> (String, Action, Outgoing) {
    let (mut effect, mut headers, mut query) = (String::new(), Vec::new(), Vec::new());
    let uploads = rng.random_bool(0.7);
    let (name, tier, owner) = (
        ["a b", "a+b", "é/%20"].choose(rng).unwrap(),
        ["", "Cool"].choose(rng).unwrap(),
        ["", "Owner", "owner"].choose(rng).unwrap(),
    );
    let mut header = |rng: &mut StdRng, name: &str, value: &str| {
        let (fixed, kept) =
            name.split_at(if name.starts_with("x-ms-meta-") { 10 } else { name.len() });
        let fixed = if rng.random() { fixed.to_ascii_uppercase() } else { fixed.to_owned() };
        headers.push((fixed + kept, format!("{}{value}", if rng.random() { " " } else { "" })));
    };
    if uploads {
        let (kind, tagged) =
            (*["application/octet-stream", "text/csv"].choose(rng).unwrap(), rng.random());
        effect += &format!("put {tier} {owner} {kind} {tagged}");
        let in_blocks = rng.random();
        match (in_blocks, rng.random_range(0..3)) {
            (_, 0) if kind != "text/csv" => header(rng, "x-ms-blob-content-type", ""),
            (false, 1) => header(rng, "content-type", kind),
            _ => {
                header(rng, "x-ms-blob-content-type", kind);
                header(rng, "content-type", "application/xml");
            }
        }
        if in_blocks {
            query.push("comp=blocklist")
        } else {
            header(rng, "x-ms-blob-type", "BlockBlob")
        }
        let tier = if rng.random() { tier.to_ascii_lowercase() } else { (*tier).to_owned() };
        header(rng, "x-ms-access-tier", &tier);
        if !owner.is_empty() {
            header(rng, &format!("x-ms-meta-{owner}"), "ops");
        }
        if tagged {
            let tags = *["a=1+2&b=3", "b=3&a=1%202", "%61=1%202&b=3&"].choose(rng).unwrap();
            header(rng, "x-ms-tags", tags);
        }
    } else {
        let (range, snapshot) = (*["bytes=0-1", "bytes=0-2"].choose(rng).unwrap(), rng.random());
        effect += &format!("get {range} {snapshot}");
        let name = *["range", "x-ms-range"].choose(rng).unwrap();
        header(rng, name, range);
        query.extend(
            ["snapshot=1:2", "snapshot=1%3A2", "%73napshot=1%3a2"].choose(rng).filter(|_| snapshot),
        );
    }
    let noise = [
        ("x-ms-date", "now"),
        ("x-ms-client-request-id", "7"),
        ("user-agent", "sdk"),
        ("authorization", "dummy"),
        ("x-ms-version", "2026-10-06"),
    ];
    for (name, value) in noise {
        if rng.random() {
            header(rng, name, value);
        }
    }
    query.extend(["timeout=30", "sig=dummy", "sv=1"].into_iter().filter(|_| rng.random()));
    headers.shuffle(rng);
    query.shuffle(rng);
    let escape = |byte: u8| {
        if rng.random() && (byte.is_ascii_alphanumeric() || b"+/".contains(&byte)) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02x}")
        }
    };
    let path: String = name.bytes().map(escape).collect();
    let (host, prefix) = *[("gate", "/acct"), ("ACCT.blob.test:443", "")].choose(rng).unwrap();
    let target = format!("{prefix}/box/{path}?{}", query.join("&"));
    let (action, outgoing) =
        canonicalize(if uploads { "PUT" } else { "GET" }, host, &target, &headers).unwrap();
    (format!("{effect} {name}"), action, outgoing)
}

#[test]
fn one_effect_has_one_fingerprint_and_one_upstream_request() {
    let rng = &mut StdRng::seed_from_u64(20_261_220);
    let (mut by_fingerprint, mut by_effect) = (HashMap::new(), HashMap::new());
    for _ in 0..3000 {
        let (effect, action, outgoing) = random_request(rng);
        let first = by_fingerprint
            .entry(action.fingerprint())
            .or_insert_with(|| (effect.clone(), outgoing.clone()));
        assert!(
            *first == (effect.clone(), outgoing),
            "{effect} shares a fingerprint with {}",
            first.0
        );
        assert_eq!(
            *by_effect.entry(effect).or_insert(action.fingerprint()),
            action.fingerprint(),
            "{}",
            action.text()
        );
    }
    assert_eq!(by_effect.len(), 3 * (2 * 3 * 2 * 2 + 2 * 2));
}

#[test]
fn every_bound_header_and_parameter_reaches_both_fingerprint_and_upstream() {
    let value = |name: &str| match name {
        "x-ms-copy-source" => "http://gate/acct/box/source",
        "x-ms-access-tier" => "Cool",
        "x-ms-blob-public-access" => "blob",
        "x-ms-copy-source-tag-option" => "COPY",
        "x-ms-delete-snapshots" => "only",
        "x-ms-immutability-policy-mode" => "Locked",
        "x-ms-lease-action" => "break",
        "x-ms-rehydrate-priority" => "High",
        "x-ms-blob-type" => "PageBlob",
        "x-ms-tags" => "a=b",
        _ => "true",
    };
    let mut checked = 0;
    for row in OPERATIONS.iter().filter(|row| {
        matches!(row.handling, Handling::Plain | Handling::Content | Handling::Document)
    }) {
        let path = ["/acct", "/acct/box", "/acct/box/blob"][row.levels[0] as usize];
        let target = format!("{path}?restype={}&comp={}", row.restype, row.comp);
        let pair = |name: &str, given: &str| {
            (name.to_owned(), if given.is_empty() { value(name) } else { given }.to_owned())
        };
        let latest = &[("x-ms-version", "2026-10-06"), ("accept", listing::ARROW)];
        let base: Vec<_> =
            row.selectors.iter().chain(latest).map(|(name, given)| pair(name, given)).collect();
        let (plain, _) = canonicalize(row.methods[0], "gate", &target, &base).unwrap();
        assert_eq!(plain.operation, row.name);

        let selects = |name: &&&str| {
            row.selectors.iter().any(|(selector, _)| selector == *name)
                || **name == "x-ms-requires-sync"
        };
        for name in row.headers.iter().copied().flatten().filter(|name| !selects(name)) {
            let extra = pair(&name.replace("x-ms-meta-", "x-ms-meta-Key"), "");
            let (action, outgoing) = canonicalize(
                row.methods[0],
                "gate",
                &target,
                &[&base[..], std::slice::from_ref(&extra)].concat(),
            )
            .unwrap();
            assert!(
                action.fingerprint() != plain.fingerprint() && outgoing.headers.contains(&extra),
                "{} {name}",
                row.name
            );
            checked += 1;
        }
        for name in row.query {
            let (action, outgoing) =
                canonicalize(row.methods[0], "gate", &format!("{target}&{name}=v"), &base).unwrap();
            assert!(
                action.fingerprint() != plain.fingerprint() && outgoing.has_query(name, "v"),
                "{} {name}",
                row.name
            );
        }
    }
    assert!(checked > 300);
}

#[test]
fn what_could_change_the_operation_is_refused_by_name() {
    let block_blob = ("x-ms-blob-type", "BlockBlob");
    let cases: &[(_, _, &[_], _)] = &[
        ("GET", "/acct/box/b", &[("X-HTTP-Method", "DELETE")], "method override"),
        ("PUT", "/acct/box/b?comp=metadata", &[block_blob], "\"x-ms-blob-type\" is not supported"),
        ("DELETE", "/acct/box/b?comp=bogus", &[], "comp=\"bogus\""),
        ("DELETE", "/acct/box/b?snapshot=", &[], "is empty"),
        ("GET", "/acct/box/b?snapshot=1&snapshot=2", &[], "repeated"),
        (
            "PUT",
            "/acct/box/b",
            &[block_blob, ("x-ms-meta-a", "1"), ("X-MS-META-A", "2")],
            "repeated",
        ),
        ("PUT", "/acct/box/b", &[block_blob, ("x-ms-structured-body", "XSM/1.0")], "structured"),
        (
            "PUT",
            "/acct/box/b",
            &[block_blob, ("x-ms-version", "2019-07-07"), ("x-ms-tags", "a=b")],
            "x-ms-tags needs x-ms-version 2019-12-12 or later",
        ),
        ("PUT", "/acct/box/b?comp=tier", &[("If-Match", "x")], "\"if-match\" is not supported"),
        ("PUT", "/acct/box%2Fb", &[block_blob], "not a container name"),
        ("PUT", "/acct/box/b?resource=file", &[], "Data Lake"),
        ("PUT", "/acct/box/b", &[("x-ms-rename-source", "/box/a")], "Data Lake"),
        ("POST", "/acct/?restype=service&comp=userdelegationkey", &[], "Get User Delegation Key"),
        ("POST", "/acct/box?restype=container&comp=session", &[], "Create Session"),
        ("GET", "/other/box/b", &[], "not a configured account"),
        (
            "PUT",
            "/acct/box/b",
            &[("x-ms-copy-source", "https://upstream.test.evil.test/box/a")],
            "outside",
        ),
        (
            "PUT",
            "/acct/box/b",
            &[("x-ms-copy-source", "https://upstream.test/box/../secret/a")],
            "dot segment",
        ),
    ];
    for (method, target, headers, cause) in cases {
        let error = request(method, target, headers).unwrap_err();
        assert!(error.detail.contains(cause), "{method} {target}: {error}");
    }
}

#[test]
fn the_schema_has_exactly_the_tables_actions_in_the_same_groups() {
    let rows = OPERATIONS.iter().filter(|row| row.is_action());
    let table: BTreeSet<_> = rows.map(|row| (row.name, row.group.as_str())).collect();
    let declarations = issuer::policy::SCHEMA
        .split("\naction\n")
        .skip(1)
        .map(|text| text.split_once("\nin [").unwrap());
    let schema = declarations.flat_map(|(names, rest)| {
        names.split(',').map(|name| (name.trim(), rest.split(']').next().unwrap()))
    });
    assert_eq!(table, schema.collect());
}

/// With `UPDATE_DOCS=1`, this writes the table.
#[test]
fn the_docs_list_every_operation() {
    let code = |names: Vec<String>| {
        names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(" ")
    };
    let short = |name: &str| name.replace("x-ms-meta-", "x-ms-meta-*").replace("x-ms-", "~");
    let mut table =
        "| Operation | Group | Request | Bound parameters and headers |\n|---|---|---|---|\n"
            .to_owned();
    for row in OPERATIONS {
        let query = [("restype", row.restype), ("comp", row.comp)]
            .into_iter()
            .filter(|(_, value)| !value.is_empty());
        let selectors = row
            .selectors
            .iter()
            .map(|(name, value)| format!("{} {value}", short(name)).trim().replace(' ', ": "));
        let level = if let [level] = row.levels { level.as_str() } else { "any" };
        let selectors =
            code(query.map(|(name, value)| format!("{name}={value}")).chain(selectors).collect());
        let names = row
            .query
            .iter()
            .map(|name| format!("{name}="))
            .chain(row.headers.iter().copied().flatten().map(|name| short(name)));
        let (group, bound) = match row.handling {
            Handling::Refused(why) => ("refused", why.to_owned()),
            Handling::StageBlock => ("staged", "none: it stays in the gate".to_owned()),
            Handling::CommitBlocks => ("write, or as `put_blob`", code(names.collect())),
            Handling::Batch => ("split", "those of each part".to_owned()),
            _ => (row.group.as_str(), code(names.collect())),
        };
        table += &format!(
            "| `{}` | {group} | {} {level} {selectors} | {bound} |\n",
            row.name,
            row.methods.join(", ")
        );
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/operations.md");
    let docs = std::fs::read_to_string(path).unwrap();
    let wanted = format!("{}{table}", docs.split("| Operation | Group |").next().unwrap());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &wanted).unwrap();
    } else {
        assert!(
            docs == wanted,
            "docs/operations.md is out of date; run this test with UPDATE_DOCS=1"
        );
    }
}
