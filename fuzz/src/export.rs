//! No mutation would get past a hash, so the lines are chained and signed again, and so are the
//! passes in them.

use gate_core::evidence::{self, Keys};
use gate_core::{Digest, Purpose, json};
use serde_json::Value;

use crate::pass::{digest, replace, sign_again};
use crate::{GATE_KEY, ISSUER_KEY};

/// An export that verifies is summed up truly, and verifies no longer once a line is gone.
pub(crate) fn export(input: &[u8]) -> bool {
    let keys = Keys { gate: vec![GATE_KEY.public()], issuer: vec![ISSUER_KEY.public()] };
    assert!(evidence::verify(input, &keys).is_err());
    let verify = |lines: &[Value]| {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        evidence::verify(text.as_bytes(), &keys)
    };
    let mut lines = sealed(input);
    let Ok(summary) = verify(&lines) else { return false };

    let receipts = || lines.iter().filter(|line| line["kind"] == "decision");
    let executed = || receipts().filter(|line| line["decision"] == "execute");
    assert_eq!(
        (summary.receipts, summary.executed),
        (receipts().count() as u64, executed().count() as u64)
    );
    for receipt in executed() {
        assert_eq!(receipt["pass"]["action_binding"]["canonical_action"], receipt["action"]);
        assert_eq!(receipt["pass"]["holder"]["agent_id"], receipt["holder"]["agent_id"]);
    }
    lines.remove(input.len() % lines.len());
    assert!(verify(&lines).is_err());
    true
}

fn sealed(input: &[u8]) -> Vec<Value> {
    let (mut lines, mut hashes, mut last) = (Vec::new(), Vec::new(), Digest::default());
    for line in input.split(|&byte| byte == b'\n') {
        let Ok(Value::Object(mut record)) = json::parse(line, 32) else { continue };
        record.retain(|name, _| name != "hash" && name != "signature");
        let mut record = Value::Object(record);
        sign_again(&mut record);
        replace(&mut record, "/issuer_key", ISSUER_KEY.public().to_base64());
        for (pointer, digest) in [
            ("/fingerprint", digest(&record["action"])),
            ("/prev", last),
            ("/last/hash", last),
            ("/through/hash", last),
            ("/lines", Digest::of(&hashes)),
        ] {
            replace(&mut record, pointer, digest);
        }
        let purpose = match record["kind"].as_str() {
            Some("head") => Purpose::ExportHead,
            Some("checkpoint") => Purpose::Checkpoint,
            _ => Purpose::Record,
        };
        let hash = digest(&record);
        let signature = GATE_KEY.sign(purpose, hash);
        hashes.extend(hash.0.into_iter().chain(signature.bytes()));
        last = if record.get("prev").is_some() { hash } else { last };
        (record["hash"], record["signature"]) = (hash.to_string().into(), signature.into());
        lines.push(record);
    }
    lines
}
