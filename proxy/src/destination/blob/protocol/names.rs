//! Blob names, and the other names that the service may take one for.
//!
//! Azure turns a backslash into a slash and drops trailing dots, and an account with a hierarchical
//! namespace drops empty segments. Azurite does only the first. The gate cannot know which applies,
//! so it sends a name as it came, and policy must permit every reading.

use super::{Unsupported, invalid, unsupported};

const MAX_READINGS: usize = 15;

pub(super) fn check(name: &str) -> Result<(), Unsupported> {
    let segments = || name.split(['/', '\\']);
    if name.chars().any(|c| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}')) {
        invalid!("InvalidResourceName", "the blob name has a control character");
    }
    if name.encode_utf16().count() > 1024 || segments().count() > 254 {
        invalid!(
            "OutOfRangeInput",
            "the blob name is longer than 1,024 characters or 254 segments"
        );
    }
    if segments().any(|segment| !segment.is_empty() && segment.bytes().all(|byte| byte == b'.')) {
        unsupported!("the blob name has a dot segment, which Azure resolves to another name");
    }
    // Policy is asked about each one, and for a copy about each pair.
    if readings(name).len() > MAX_READINGS {
        unsupported!(
            "the blob name has too many oddities: it could be read in over {MAX_READINGS} ways"
        );
    }
    if segments().all(str::is_empty) {
        unsupported!("the blob name is only slashes, which some accounts take for the container");
    }
    Ok(())
}

/// The other readings of a checked name, with the shortest last.
pub(super) fn readings(name: &str) -> Vec<String> {
    let plain =
        |segment: &str| !segment.is_empty() && !segment.ends_with('.') && !segment.contains('\\');
    if name.is_empty() || name.split('/').all(plain) {
        return Vec::new();
    }
    let changes: [fn(&str) -> String; 6] = [
        |name| name.replace('\\', "/"),
        |name| name.trim_end_matches('.').to_owned(),
        |name| Vec::from_iter(name.split('/').map(|part| part.trim_end_matches('.'))).join("/"),
        |name| name.trim_start_matches('/').to_owned(),
        |name| name.trim_end_matches('/').to_owned(),
        |name| {
            let mut characters = Vec::from_iter(name.chars());
            characters.dedup_by(|a, b| (*a, *b) == ('/', '/'));
            String::from_iter(characters)
        },
    ];
    // One change can open the way to another, as `a./` becomes `a.` and then `a`.
    let (mut found, mut next) = (vec![name.to_owned()], 0);
    while let Some(name) = found.get(next).cloned() {
        for changed in changes.map(|change| change(&name)) {
            if !found.contains(&changed) {
                found.push(changed);
            }
        }
        next += 1;
    }
    let mut others = found.split_off(1);
    others.sort_by(|a, b| (b.len(), b).cmp(&(a.len(), a)));
    others
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reading_is_found_and_the_plainest_is_last() {
        assert_eq!(readings("a/.b/c d"), [""; 0]);
        assert_eq!(readings("a.//b"), ["a//b", "a./b", "a/b"]);
        assert_eq!(readings("a./"), ["a/", "a.", "a"]);
        let worst = "\\/a.\\\\b.//c./\\";
        assert_eq!(readings(worst).last().unwrap(), "a/b/c");
        assert!(check(worst).is_err() && check("/co=Acme Inc./a//b").is_ok());
    }
}
