//! Splits a Blob Batch into its requests, and joins their answers.

use memchr::memmem;

use super::{Head, Unsupported, invalid, unsupported};

/// Azure's limit on a batch's body.
pub const MAX_BYTES: u64 = 4 << 20;
const MAX_HEADERS: usize = 64;
/// A part with nothing to spare.
const SHORTEST_PART: &str = "--b\n\nA / HTTP/1.1\n";
/// One part's headers as they are parsed, and its answer.
const BYTES_PER_PART: u64 = 12 << 10;

/// The most memory that a batch of `size` bytes takes for its text, its parts and their answers,
/// which may repeat what they were sent.
pub fn memory_for(size: u64, max_parts: u16) -> u64 {
    3 * size + (size / SHORTEST_PART.len() as u64).min(max_parts.into()) * BYTES_PER_PART
}

#[derive(Debug)]
pub struct Part<'a> {
    pub content_id: Option<&'a str>,
    pub head: Head<'a>,
}

/// Splits a `multipart/mixed` body into at most `max_parts` requests, none of which has a body.
pub fn split<'a>(
    content_type: &str,
    body: &'a [u8],
    max_parts: usize,
) -> Result<Vec<Part<'a>>, Unsupported> {
    let mut parameters = content_type.split(';').map(str::trim);
    let multipart =
        parameters.next().is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/mixed"));
    let boundary = parameters
        .find_map(|parameter| parameter.strip_prefix("boundary="))
        .map(|text| text.trim_matches('"'));
    let Some(boundary) =
        boundary.filter(|boundary| multipart && (1..=70).contains(&boundary.len()))
    else {
        unsupported!("a batch's Content-Type is multipart/mixed with a boundary");
    };
    let delimiter = format!("--{boundary}");
    let (mut parts, mut start) = (Vec::new(), None);
    for at in memmem::find_iter(body, &delimiter).filter(|&at| at == 0 || body[at - 1] == b'\n') {
        if let Some(start) = start {
            if parts.len() == max_parts {
                invalid!(
                    "ExceedsMaxBatchRequestCount",
                    "the batch has more than {max_parts} parts, which is the limit (limits.batch_parts)"
                );
            }
            parts.push(part(&body[start..at])?);
        }
        let end = at + delimiter.len();
        if body[end..].starts_with(b"--") {
            if parts.is_empty() {
                break;
            }
            return Ok(parts);
        }
        start = Some(end);
    }
    invalid!("InvalidInput", "the batch is empty, or lacks its closing boundary")
}

fn part(text: &[u8]) -> Result<Part<'_>, Unsupported> {
    let Ok(text) = str::from_utf8(text) else { unsupported!("a batch part is not text") };
    // Clients differ on whether a blank line follows the last header.
    let mut lines = text.lines();
    if lines.next().is_none_or(|rest_of_delimiter| !rest_of_delimiter.trim().is_empty()) {
        unsupported!("text follows a batch boundary");
    }
    let content_id =
        headers(&mut lines)?.into_iter().find(|(name, _)| name.eq_ignore_ascii_case("content-id"));
    let content_id = content_id.and_then(|(_, value)| str::from_utf8(value).ok());
    let request_line: Vec<_> = lines.next().unwrap_or_default().split(' ').take(4).collect();
    let [method, target, "HTTP/1.1"] = request_line[..] else {
        unsupported!("a batch part has no request line")
    };
    let head = Head { method, target, headers: headers(&mut lines)? };
    if lines.any(|line| !line.is_empty()) {
        unsupported!("a batch part has a body");
    }
    Ok(Part { content_id, head })
}

fn headers<'a>(lines: &mut std::str::Lines<'a>) -> Result<Vec<(&'a str, &'a [u8])>, Unsupported> {
    let mut headers = Vec::new();
    for line in lines.take_while(|line| !line.is_empty()) {
        let well_formed = |(name, value): &(&str, &str)| {
            http::HeaderName::from_bytes(name.as_bytes()).is_ok()
                && !value.chars().any(char::is_control)
        };
        match line.split_once(':').filter(well_formed) {
            Some((name, value)) if headers.len() < MAX_HEADERS => {
                headers.push((name, value.trim().as_bytes()))
            }
            _ => unsupported!("a batch part has a malformed header, or more than {MAX_HEADERS}"),
        }
    }
    Ok(headers)
}

/// Joins HTTP responses, each with its part's id. Returns the content type and the body.
///
/// The framing is Azure's to the byte: Java takes a second blank line for an error's body, and C++
/// takes anything after the last boundary for another part.
pub fn join<'a>(
    answers: impl IntoIterator<Item = (Option<&'a str>, Vec<u8>)>,
) -> (String, Vec<u8>) {
    let (boundary, mut body) = (format!("batchresponse_{}", super::random_guid()), Vec::new());
    for (content_id, response) in answers {
        let id = content_id.map(|id| format!("Content-ID: {id}\r\n")).unwrap_or_default();
        body.extend(
            format!("--{boundary}\r\nContent-Type: application/http\r\n{id}\r\n").as_bytes(),
        );
        body.extend(response);
        if !body.ends_with(b"\r\n") {
            body.extend(b"\r\n");
        }
    }
    body.extend(format!("--{boundary}--").as_bytes());
    (format!("multipart/mixed; boundary={boundary}"), body)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPE: &str = "multipart/mixed; boundary=\"b+1\"";
    const PART: &str =
        "--b+1\r\nContent-ID: 7\r\n\r\nDELETE /a/c/x? HTTP/1.1\r\nx-ms-date: now\r\n\r\n";

    #[test]
    fn splits_parts() {
        let body = format!("{PART}{PART}--b+1--");
        let parts = split(TYPE, body.as_bytes(), 2).unwrap();
        assert_eq!(
            (parts.len(), parts[1].content_id, parts[1].head.target),
            (2, Some("7"), "/a/c/x?")
        );
        assert!(split(TYPE, body.as_bytes(), 1).unwrap_err().detail.contains("limits.batch_parts"));
    }

    #[test]
    fn refuses_what_could_be_read_two_ways() {
        let smuggled = format!("{PART}DELETE /a/c/y HTTP/1.1\r\n\r\n--b+1--");
        let bare_return = format!("{}--b+1--", PART.replace("ID: 7", "ID: 7\rx: y"));
        for body in [PART, "--b+1--", &smuggled, &bare_return] {
            assert!(split(TYPE, body.as_bytes(), 9).is_err(), "{body:?}");
        }
    }
}
