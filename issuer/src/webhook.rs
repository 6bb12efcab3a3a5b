//! Announces each new review to a URL, at least once while it is open.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::policy::Policy;
use crate::{Issuer, Review, root_cause};

const POLL: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Webhook {
    pub http: reqwest::Client,
    /// Often a secret in itself, so never logged.
    pub url: String,
}

impl Webhook {
    /// Runs until it is dropped. The queue is the reviews table, so a restart loses nothing.
    pub async fn announce(self, issuer: Arc<Issuer>) {
        let mut pause = POLL;
        loop {
            tokio::time::sleep(pause).await;
            pause = match self.announce_new(&issuer).await {
                Ok(()) => POLL,
                Err(error) => {
                    tracing::warn!(error, "cannot announce a review to the webhook");
                    (pause * 2).min(MAX_PAUSE)
                }
            };
        }
    }

    async fn announce_new(&self, issuer: &Arc<Issuer>) -> Result<(), String> {
        for review in issuer
            .with_store(|store| store.unannounced_reviews())
            .await
            .map_err(|e| e.to_string())?
        {
            let posted = self.post(&review, &issuer.current().policy).await;
            let heard = posted.is_ok();
            let noted = issuer.with_store(move |store| store.note_announcement(&review.id, heard));
            noted.await.map_err(|e| e.to_string()).and(posted)?;
        }
        Ok(())
    }

    async fn post(&self, review: &Review, policy: &Policy) -> Result<(), String> {
        let event = json!({
            "event": "review.opened",
            "version": 1,
            "id": review.id,
            "holder": review.holder,
            "why": review.why,
            "summary": policy.vocabulary(&review.action).describe(&review.action),
            "fingerprint": review.action.fingerprint(),
            "expires_at": review.expires_at,
        });
        let sent = self.http.post(&self.url).json(&event).timeout(TIMEOUT).send().await;
        let status = sent.map_err(|error| root_cause(&error.without_url()))?.status();
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
    }
}
