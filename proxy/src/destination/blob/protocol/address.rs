//! Where a request points. The raw target is read by hand, because URL libraries resolve dot
//! segments silently, and that is exactly what must be seen and refused.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Head, Unsupported, invalid, names, unsupported};
use crate::wire::{split_authority, split_url};

const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &COMPONENT.remove(b'/').remove(b'$');

/// The fields of a SAS that set a header of the answer to a download.
const SAS_OVERRIDES: [(&str, &str); 5] = [
    ("rscc", "Cache-Control"),
    ("rscd", "Content-Disposition"),
    ("rsce", "Content-Encoding"),
    ("rscl", "Content-Language"),
    ("rsct", "Content-Type"),
];

/// The fields of a SAS. A client's is a dummy, and does not go upstream.
const SAS_FIELDS: &[&str] = &[
    "rscc", "rscd", "rsce", "rscl", "rsct", "saoid", "scid", "sdd", "sduoid", "se", "ses", "si",
    "sig", "sip", "skdutid", "ske", "skoid", "sks", "skt", "sktid", "skv", "sp", "spr", "sr",
    "srt", "ss", "st", "suoid", "sv",
];

/// The names by which one configured account is known.
#[derive(Clone, Debug)]
pub struct Site {
    pub account: String,
    /// The upstream's URL, with no final slash.
    pub endpoint: String,
    /// Lower-case names under which the account is at the root of the path.
    pub hosts: Vec<String>,
}

/// How one request names its account.
#[derive(Clone, Copy, Debug)]
pub struct Addressing<'a> {
    pub sites: &'a [Site],
    /// The request's `Host`.
    pub authority: &'a str,
}

/// An account, container or blob. The parts above its level are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place {
    pub account: String,
    pub container: String,
    pub name: String,
}

impl<'a> Addressing<'a> {
    /// The account that the host alone names. Otherwise the path must start with one.
    pub fn hosted(&self) -> Option<&'a Site> {
        let (host, _) = split_authority(self.authority);
        self.sites
            .iter()
            .find(|site| site.hosts.iter().any(|known| known.eq_ignore_ascii_case(host)))
    }

    /// The account of `path`, and the rest of the path, still encoded.
    pub fn account<'p>(&self, path: &'p str) -> Result<(&'a Site, &'p str), Unsupported> {
        if !path.starts_with('/') {
            unsupported!("the request target must be a path");
        }
        if let Some(site) = self.hosted() {
            return Ok((site, path));
        }
        let (name, rest) = path[1..].split_at(path[1..].find('/').unwrap_or(path.len() - 1));
        match self.sites.iter().find(|site| site.account == name) {
            Some(site) => Ok((site, rest)),
            None => unsupported!(
                "{name:?} is not a configured account; the path is /<account>/<container>/<blob>"
            ),
        }
    }

    /// Reads the URL of a copy's source. The client knows only the gate, so it is often ours.
    pub(super) fn source(
        &self,
        url: &str,
    ) -> Result<(Place, BTreeMap<String, String>), Unsupported> {
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let Some((authority, path)) = split_url(url) else {
            invalid!("InvalidHeaderValue", "the copy source is not an http(s) URL")
        };
        let named = Addressing { authority, ..*self };
        let under = |site: &'a Site| {
            Some((site, url.strip_prefix(&site.endpoint).filter(|rest| rest.starts_with('/'))?))
        };
        let (site, rest) = match self.sites.iter().find_map(under) {
            Some(found) => found,
            None if named.hosted().is_some() || authority.eq_ignore_ascii_case(self.authority) => {
                named.account(path)?
            }
            None => unsupported!("the copy source is outside the configured accounts"),
        };
        let place = Place::parse(&site.account, rest)?;
        if place.name.is_empty() {
            unsupported!("the copy source is not a blob");
        }
        let query = unique(parse_query(query)?)?;
        if let Some((name, _)) = query
            .iter()
            .find(|(k, v)| !matches!(k.as_str(), "snapshot" | "versionid") || v.is_empty())
        {
            unsupported!("the copy source's query parameter {name:?} is not supported");
        }
        Ok((place, query))
    }
}

impl Place {
    /// Decodes `/container/name` once.
    pub fn parse(account: &str, path: &str) -> Result<Self, Unsupported> {
        let path = path.strip_prefix('/').unwrap_or(path);
        let (container, name) = path.split_once('/').unwrap_or((path, ""));
        let (container, name) = (decode(container)?, decode(name)?);
        if !path.is_empty() {
            check_container(&container)?;
        }
        if !name.is_empty() {
            names::check(&name)?;
        }
        Ok(Self { account: account.to_owned(), container, name })
    }

    /// With the one change that every account makes to a name.
    pub fn as_stored(&self) -> Self {
        Self { name: self.name.replace('\\', "/"), ..self.clone() }
    }

    /// The same for all names that some account takes for one.
    pub fn plainest_name(&self) -> String {
        names::readings(&self.name).pop().unwrap_or_else(|| self.name.clone())
    }

    /// Whether `blob` is in this container.
    pub fn contains(&self, blob: &Self) -> bool {
        (&self.account, &self.container) == (&blob.account, &blob.container)
    }

    /// The encoded path below the account.
    pub fn path(&self) -> String {
        match self.name.as_str() {
            "" => format!("/{}", self.container),
            name => format!("/{}/{}", self.container, encode_path(name)),
        }
    }
}

pub(super) fn check_container(name: &str) -> Result<(), Unsupported> {
    let word = |word: &str| {
        !word.is_empty() && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit())
    };
    let sized = (3..=63).contains(&name.len());
    if !(matches!(name, "$root" | "$web" | "$logs" | "$blobchangefeed")
        || (sized && name.split('-').all(word)))
    {
        invalid!(
            if sized { "InvalidResourceName" } else { "OutOfRangeInput" },
            "{name:?} is not a container name: 3 to 63 of a-z, 0-9 and single inner hyphens"
        );
    }
    Ok(())
}

fn decode(text: &str) -> Result<String, Unsupported> {
    let escape = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    };
    if text.contains('#') || !text.split('%').skip(1).all(escape) {
        invalid!("InvalidUri", "the URL has a # or a % that is not percent-encoded");
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => invalid!("InvalidUri", "the URL does not decode to UTF-8"),
    }
}

/// Decodes `a=b&c=d`.
pub(super) fn parse_pairs(text: &str) -> Result<Vec<(String, String)>, Unsupported> {
    let pair = |pair: &str| {
        let pair = pair.replace('+', " ");
        let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
        Ok((decode(name)?, decode(value)?))
    };
    text.split('&').filter(|pair| !pair.is_empty()).map(pair).collect()
}

/// A field of the client's SAS that has an effect besides granting access.
pub(super) fn sas_field(head: &Head, field: &str) -> Result<Option<String>, Unsupported> {
    let mut pairs = parse_pairs(head.path_and_query().1)?;
    pairs.retain(|(name, value)| name == field && !value.is_empty());
    Ok(unique(pairs)?.remove(field))
}

/// The headers that the client's SAS asks for in the answer.
pub fn sas_overrides(head: &Head) -> Result<Vec<(&'static str, String)>, Unsupported> {
    let asked =
        |(field, header)| Some(sas_field(head, field).transpose()?.map(|value| (header, value)));
    SAS_OVERRIDES.into_iter().filter_map(asked).collect()
}

/// Decodes a query, and drops the client's SAS.
pub(super) fn parse_query(query: &str) -> Result<Vec<(String, String)>, Unsupported> {
    let mut pairs = parse_pairs(query)?;
    pairs.retain(|(name, _)| !SAS_FIELDS.contains(&name.as_str()));
    Ok(pairs)
}

pub(super) fn unique(
    pairs: Vec<(String, String)>,
) -> Result<BTreeMap<String, String>, Unsupported> {
    let mut map = BTreeMap::new();
    for (name, value) in pairs {
        if map.contains_key(&name) {
            unsupported!("the parameter {name:?} is repeated");
        }
        if value.chars().any(char::is_control) {
            unsupported!("the parameter {name:?} has a control character");
        }
        map.insert(name, value);
    }
    Ok(map)
}

pub fn encode_path(path: &str) -> impl std::fmt::Display {
    utf8_percent_encode(path, PATH)
}

pub(super) fn encode_pairs<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let pair = |(name, value)| {
        format!(
            "{}={}",
            utf8_percent_encode(name, COMPONENT),
            utf8_percent_encode(value, COMPONENT)
        )
    };
    pairs.into_iter().map(pair).collect::<Vec<_>>().join("&")
}
