//! Keeps the upstream's credential and address out of answers. Azure repeats a copy's source, SAS
//! included, in properties and listings, and quotes the request in its authentication errors.

use memchr::memmem;
use quick_xml::escape::{escape, unescape};

use super::{Addressing, error_body, error_message};

/// What starts a URL in a listing, and what ends it. In a name or a value, `<` is escaped.
const URLS: [(&[u8], u8); 2] = [(b"<CopySource>", b'<'), (b"<EnumerationResults ", b'>')];
const SERVICE_ENDPOINT: &str = "ServiceEndpoint=\"";
/// Azure's limit on a source is 2 KiB; each byte may be escaped.
const MAX_URL_BYTES: usize = 16 << 10;

/// Each account's endpoint, and the URL by which one client knows that account.
#[derive(Clone, Default)]
pub struct Urls {
    accounts: Vec<(String, String)>,
    /// The URL of the account that the request is for.
    own: String,
}

impl Urls {
    pub fn new(addressing: Addressing, secure: bool, account: &str) -> Self {
        let (scheme, authority) = (if secure { "https" } else { "http" }, addressing.authority);
        let mut urls = Self::default();
        for site in addressing.sites {
            let url = match (addressing.hosted(), site.hosts.first()) {
                (None, _) => format!("{scheme}://{authority}/{}", site.account),
                (Some(named), _) if named.account == site.account => {
                    format!("{scheme}://{authority}")
                }
                (Some(_), Some(host)) => format!("{scheme}://{host}"),
                (Some(_), None) => site.endpoint.clone(),
            };
            if site.account == account {
                urls.own.clone_from(&url);
            }
            urls.accounts.push((site.endpoint.clone(), url));
        }
        urls
    }

    /// A copy's source as the client would name it, with no query but the snapshot or version.
    pub fn source(&self, url: &str) -> String {
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let known = self.accounts.iter().find_map(|(endpoint, base)| {
            Some(format!(
                "{base}{}",
                url.strip_prefix(endpoint).filter(|path| path.starts_with('/'))?
            ))
        });
        let kept = query
            .split('&')
            .find(|pair| pair.starts_with("snapshot=") || pair.starts_with("versionid="));
        [known.as_deref().unwrap_or(url)].into_iter().chain(kept).collect::<Vec<_>>().join("?")
    }

    /// Rewrites what follows one of [`URLS`].
    fn in_xml(&self, end: u8, text: &str) -> String {
        if end == b'<' {
            // What cannot be read cannot be cleaned.
            return escape(self.source(&unescape(text).unwrap_or_default())).into_owned();
        }
        let attribute = text.split_once(SERVICE_ENDPOINT);
        let Some((before, (endpoint, after))) =
            attribute.and_then(|(before, rest)| Some((before, rest.split_once('"')?)))
        else {
            return text.to_owned();
        };
        let slash = if endpoint.ends_with('/') { "/" } else { "" };
        format!("{before}{SERVICE_ENDPOINT}{}{slash}\"{after}", escape(&self.own))
    }
}

/// An upstream error, with nothing in it that came from the gate's credential.
pub fn error(status: u16, code: &str, body: &[u8]) -> Option<String> {
    let marks = [
        "AuthenticationErrorDetail",
        "sig=",
        "sig%3D",
        "SharedKey ",
        "Bearer ",
        "<QueryParameterName>sig",
    ];
    let tainted =
        |text: &[u8]| marks.iter().any(|mark| memmem::find(text, mark.as_bytes()).is_some());
    if body.is_empty() || !(matches!(status, 401 | 403) || tainted(body)) {
        return None;
    }
    let message = error_message(body).filter(|message| !tainted(message.as_bytes()));
    let message = message.as_deref().unwrap_or("The storage service refused the request.");
    Some(error_body(
        code,
        &format!(
            "{message} (This is about ZeroGate's own request and credential; it has removed the details.)"
        ),
        &[],
    ))
}

/// Rewrites the URLs of a listing as it streams by.
pub struct ListingScrubber {
    urls: Urls,
    /// The end of the input so far, which may be the start of a URL.
    held: Vec<u8>,
}

impl ListingScrubber {
    pub fn new(urls: Urls) -> Self {
        Self { urls, held: Vec::new() }
    }

    /// Takes the next chunk, or `None` at the end. Fails on a URL that never ends.
    pub fn push(&mut self, chunk: Option<&[u8]>) -> Result<Vec<u8>, &'static str> {
        self.held.extend(chunk.unwrap_or_default());
        let (mut clean, mut done) = (Vec::with_capacity(self.held.len()), 0);
        let mut starts: Vec<_> = URLS
            .iter()
            .flat_map(|&(open, end)| {
                memmem::find_iter(&self.held, open).map(move |at| (at, at + open.len(), end))
            })
            .collect();
        starts.sort_unstable();
        let longest = URLS.iter().map(|(open, _)| open.len()).max().filter(|_| chunk.is_some());
        let mut safe = self.held.len().saturating_sub(longest.unwrap_or(0));
        for (at, start, end) in starts {
            let Some(before) = self.held.get(done..start) else { continue };
            let Some(length) = memchr::memchr(end, &self.held[start..]) else {
                if chunk.is_none() || self.held.len() - start > MAX_URL_BYTES {
                    return Err("a URL in the listing does not end");
                }
                safe = safe.min(at);
                break;
            };
            done = start + length;
            clean.extend(before);
            clean.extend(
                self.urls.in_xml(end, &String::from_utf8_lossy(&self.held[start..done])).as_bytes(),
            );
        }
        clean.extend(self.held.drain(..safe.max(done)).skip(done));
        Ok(clean)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::destination::blob::protocol::Site;

    #[test]
    fn a_listing_is_clean_wherever_its_chunks_break() {
        let sites = [Site { account: "a".into(), endpoint: "http://h".into(), hosts: Vec::new() }];
        let urls = Urls::new(Addressing { sites: &sites, authority: "g<" }, true, "a");
        let listing = r#"<EnumerationResults ServiceEndpoint="http://h/" C="c"><CopySource>http://h/c/é?sig=S&amp;snapshot=1&amp;sp=r</CopySource><CopySource>u?sig=S</CopySource></B>"#;
        let wanted = r#"<EnumerationResults ServiceEndpoint="https://g&lt;/a/" C="c"><CopySource>https://g&lt;/a/c/é?snapshot=1</CopySource><CopySource>u</CopySource></B>"#;
        for size in 1..listing.len() {
            let mut scrubber = ListingScrubber::new(urls.clone());
            let chunks = listing.as_bytes().chunks(size).map(Some).chain([None]);
            let clean: Vec<u8> = chunks.flat_map(|chunk| scrubber.push(chunk).unwrap()).collect();
            assert_eq!(String::from_utf8(clean).unwrap(), wanted);
        }
    }
}
