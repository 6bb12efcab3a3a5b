//! Keeps the issuer current: operators' changes, policy edits, the lease, and old rows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::Issuer;
use crate::error::Result;
use crate::policy::{PolicyErrors, Sources};
use crate::seen;
use crate::trail::Event;

const TICK: Duration = Duration::from_millis(100);
const POLICY_POLL: Duration = Duration::from_millis(500);
const CLEANUP: Duration = Duration::from_secs(10);
const KEEP_REVIEWS: Duration = Duration::from_secs(30 * 24 * 3600);
const KEEP_AGENTS: Duration = Duration::from_secs(30 * 24 * 3600);

type Reading = Result<Sources, PolicyErrors>;

struct Upkeep {
    issuer: Arc<Issuer>,
    /// The previous reading of the policy folder, and the last one that was acted on.
    seen: Option<Reading>,
    handled: Option<Reading>,
    /// What the trail has yet to say of a reading that changed nothing.
    unrecorded: Option<Event>,
    polled_at: Instant,
    cleaned_at: Instant,
    failing: bool,
}

impl Issuer {
    /// Runs until it is dropped.
    pub async fn keep_current(self: Arc<Self>) {
        let now = Instant::now();
        let mut upkeep = Upkeep {
            issuer: self,
            seen: None,
            handled: None,
            unrecorded: None,
            polled_at: now,
            cleaned_at: now,
            failing: false,
        };
        loop {
            tokio::time::sleep(TICK).await;
            // If this ever stops, the lease runs out and every gate stops admitting.
            let Ok(next) = tokio::task::spawn_blocking(move || upkeep.tick()).await else { return };
            upkeep = next;
        }
    }
}

impl Upkeep {
    fn tick(mut self) -> Self {
        let result = self
            .renew()
            .and_then(|()| self.record())
            .and_then(|()| self.follow_policy())
            .and_then(|()| self.clean());
        if let (Err(error), false) = (&result, self.failing) {
            tracing::error!(%error, "the issuer cannot renew its snapshot");
        }
        self.failing = result.is_err();
        self
    }

    fn renew(&self) -> Result<()> {
        let Issuer { store, settings, .. } = &*self.issuer;
        let current = self.issuer.current();
        let issued_at = current.signed.snapshot.issued_at;
        let young = (issued_at..issued_at + settings.lease / 3).contains(&store.now());
        if young && store.revision()?.unsigned_abs() == current.signed.snapshot.revision {
            return Ok(());
        }
        self.issuer.publish(current.policy.clone(), None)
    }

    fn record(&mut self) -> Result<()> {
        if let Some(event) = &self.unrecorded {
            self.issuer.store.write(|txn| self.issuer.store.record_once(txn, event))?;
        }
        self.unrecorded = None;
        Ok(())
    }

    fn follow_policy(&mut self) -> Result<()> {
        if self.polled_at.elapsed() < POLICY_POLL {
            return Ok(());
        }
        self.polled_at = Instant::now();
        let Issuer { settings, health, .. } = &*self.issuer;
        let loaders = self.issuer.current().policy.loaders.clone();
        // Act only on what two readings agree on. A file caught half-written can be a valid
        // policy that lacks its last forbid.
        let reading = Sources::read(&settings.policy_dir, &loaders);
        if self.seen.replace(reading.clone()).as_ref() != Some(&reading)
            || self.handled == self.seen
        {
            return Ok(());
        }
        let files = reading.as_ref().map(Sources::files).unwrap_or_default();
        let compiled = reading.and_then(|sources| settings.compile(&sources, &loaders));
        let was_broken = std::mem::replace(&mut health.lock().broken, compiled.is_err());
        let loaded = |digest| Event::policy_loaded("reload", digest, &files);
        match compiled {
            Ok(policy) if policy.digest() == self.issuer.current().policy.digest() => {
                // Otherwise the trail would end on a failure that is mended.
                self.unrecorded = was_broken.then(|| loaded(policy.digest()));
            }
            Ok(policy) => {
                let digest = policy.digest();
                self.issuer.publish(Arc::new(policy), Some(&loaded(digest)))?;
                health.lock().reloads += 1;
                tracing::info!(%digest, "policy reloaded");
            }
            Err(error) => {
                health.lock().failed_reloads += 1;
                self.unrecorded = Some(Event::policy_refused("reload", &error.to_string(), &files));
                tracing::error!(%error, "the edited policy does not load; the last good one stays in force");
            }
        }
        self.handled.clone_from(&self.seen);
        self.record()
    }

    fn clean(&mut self) -> Result<()> {
        if self.cleaned_at.elapsed() < CLEANUP {
            return Ok(());
        }
        self.cleaned_at = Instant::now();
        self.issuer.store.with_reviews(|db, now| {
            db.execute("DELETE FROM operations WHERE keep_until < ?1", [now.millis()])?;
            db.execute(
                "DELETE FROM reviews WHERE active = 0 AND expires_at < ?1",
                [(now - KEEP_REVIEWS).millis()],
            )?;
            seen::forget_agents(db, now - KEEP_AGENTS)
        })
    }
}
