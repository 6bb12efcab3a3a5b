//! Walking the chain in order, a page at a time.

use serde::Deserialize;

use crate::ledger::{LedgerError, Reader, StoredRecord};
use crate::record::{
    Checkpoint, EffectState, Kind, Link, Mode, OutcomeRecord, PassSource, RequestNote,
};
use crate::{Action, Decision, Holder, Reason, Timestamp};

const PAGE: u64 = 500;

/// A decision record, without its pass.
#[derive(Debug, Deserialize)]
pub struct Receipt {
    pub receipt: u64,
    pub at: Timestamp,
    pub mode: Mode,
    pub holder: Holder,
    pub action: Action,
    pub request: RequestNote,
    pub pass_source: PassSource,
    pub decision: Decision,
    pub reason: Reason,
    pub approver: Option<String>,
    /// Absent if nothing was to be sent.
    #[serde(skip)]
    pub state: Option<EffectState>,
}

/// Selects receipts. Every member that is set must match.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub agent: Option<String>,
    /// A subject, or the end of the whole path. With a final `*`, the start of either.
    pub subject: Option<String>,
    pub decision: Option<Decision>,
    pub state: Option<EffectState>,
}

impl Filter {
    pub fn matches(&self, receipt: &Receipt) -> bool {
        self.since.is_none_or(|since| receipt.at >= since)
            && self.until.is_none_or(|until| receipt.at < until)
            && self.agent.as_ref().is_none_or(|agent| *agent == receipt.holder.agent_id)
            && self.decision.is_none_or(|decision| decision == receipt.decision)
            && self.state.is_none_or(|state| Some(state) == receipt.state)
            && self.subject.as_ref().is_none_or(|pattern| names(pattern, &receipt.action))
    }
}

impl std::fmt::Display for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let terms = [
            self.since.map(|time| format!("since {time}")),
            self.until.map(|time| format!("until {time}")),
            self.agent.as_ref().map(|agent| format!("agent {agent:?}")),
            self.subject.as_ref().map(|subject| format!("subject {subject:?}")),
            self.decision.map(|decision| format!("decision {decision}")),
            self.state.map(|state| format!("state {state}")),
        ];
        f.write_str(&terms.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

/// Matches from the start of the subject, or from any segment of the target before it.
fn names(pattern: &str, action: &Action) -> bool {
    let path = action.path();
    let starts = path
        .match_indices('/')
        .map(|(at, _)| at + 1)
        .take_while(|&at| at <= action.target.len() + 1);
    [0].into_iter().chain(starts).map(|at| &path[at..]).any(|name| {
        name == pattern || pattern.strip_suffix('*').is_some_and(|prefix| name.starts_with(prefix))
    })
}

impl StoredRecord {
    /// This record as a receipt, if it is one.
    pub fn receipt(&self) -> Result<Option<Receipt>, LedgerError> {
        let receipt: Option<Receipt> = self.parse_if(Kind::Decision)?;
        Ok(receipt.map(|receipt| Receipt { state: self.effect.map(|(state, _)| state), ..receipt }))
    }

    /// Whether this is a refusal whose action is shortened, and so cannot be judged again.
    pub fn has_shortened_action(&self) -> bool {
        self.body.starts_with(r#"{"abridged":{"action":true"#)
    }

    /// This record as an outcome, if it is one.
    pub fn outcome(&self) -> Result<Option<OutcomeRecord>, LedgerError> {
        self.parse_if(Kind::Outcome)
    }

    fn parse_if<'a, T: Deserialize<'a>>(&'a self, wanted: Kind) -> Result<Option<T>, LedgerError> {
        #[derive(Deserialize)]
        struct Tag<'a> {
            kind: &'a str,
        }
        let damaged = |error| LedgerError::Damaged(format!("record {}: {error}", self.link.seq));
        let Tag { kind } = serde_json::from_str(&self.body).map_err(damaged)?;
        (kind == wanted.as_str())
            .then(|| serde_json::from_str(&self.body))
            .transpose()
            .map_err(damaged)
    }
}

/// The records that were committed when the scan began. Memory stays flat however many there are.
pub struct Scan<'a> {
    reader: &'a mut Reader,
    page: std::vec::IntoIter<StoredRecord>,
    position: u64,
    pub head: Link,
    pub domain: String,
    /// What retention has removed, and the signed line that says so.
    pub checkpoint: Option<(Checkpoint, String)>,
}

impl<'a> Scan<'a> {
    /// Starts past the record `after`, or past what has been pruned.
    pub fn new(reader: &'a mut Reader, after: u64) -> Result<Self, LedgerError> {
        let parse =
            |line: String| serde_json::from_str::<Checkpoint>(&line).map(|parsed| (parsed, line));
        let checkpoint = reader.checkpoint()?.map(parse).transpose()?;
        let status = reader.status()?;
        let position =
            after.max(checkpoint.as_ref().map_or(0, |(checkpoint, _)| checkpoint.through.seq));
        Ok(Self {
            reader,
            page: Vec::new().into_iter(),
            position,
            head: status.head,
            domain: status.domain,
            checkpoint,
        })
    }

    pub fn reader(&mut self) -> &mut Reader {
        self.reader
    }

    pub fn next_record(&mut self) -> Result<Option<StoredRecord>, LedgerError> {
        if self.position >= self.head.seq {
            return Ok(None);
        }
        if self.page.len() == 0 {
            self.page = self.reader.records(self.position, self.head.seq, PAGE)?.into_iter();
        }
        self.position += 1;
        let record = self.page.next().filter(|record| record.link.seq == self.position);
        record.map(Some).ok_or_else(|| {
            let seq = self.position;
            LedgerError::Damaged(format!(
                "record {seq} is missing; if retention has just pruned it, try again"
            ))
        })
    }

    /// The next receipt that `filter` selects.
    pub fn next_receipt(
        &mut self,
        filter: &Filter,
    ) -> Result<Option<(Receipt, StoredRecord)>, LedgerError> {
        while let Some(record) = self.next_record()? {
            if let Some(receipt) = record.receipt()?.filter(|receipt| filter.matches(receipt)) {
                return Ok(Some((receipt, record)));
            }
        }
        Ok(None)
    }
}
