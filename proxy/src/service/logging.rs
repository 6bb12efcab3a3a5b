//! JSON logs on standard error, written by a thread of their own so that a stalled reader cannot
//! stall requests. When its buffer is full, lines are dropped and counted.
//!
//! `tracing-appender` bounds its queue in lines and not in bytes, and prints to standard output,
//! where it can stall, if it is dropped with a full queue.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

const MAX_BUFFERED_BYTES: usize = 2 << 20;
/// Under load, lines gather for this long and go out in one write.
const GATHER: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

static BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static FILLED: Condvar = Condvar::new();
/// Held while lines are on their way out.
static WRITING: Mutex<()> = Mutex::new(());
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Waits briefly for the last lines when dropped.
pub struct Logs;

impl Logs {
    /// `ZEROGATE_LOG` sets the level.
    pub fn start() -> anyhow::Result<Self> {
        let level = std::env::var("ZEROGATE_LOG").map_or(Ok(Level::INFO), |level| level.parse());
        let level = level.context("ZEROGATE_LOG is error, warn, info or debug")?;
        // Only our own crates: libraries log headers, and headers hold credentials.
        let ours = Targets::new()
            .with_targets(["zerogate", "gate_core", "issuer"].map(|name| (name, level)));
        let json = tracing_subscriber::fmt::layer()
            .json()
            .flatten_event(true)
            .with_target(false)
            .with_writer(|| Line);
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(ours).with(json),
        )?;
        std::thread::Builder::new().name("log".into()).spawn(write_forever)?;
        Ok(Self)
    }

    pub fn dropped_lines() -> u64 {
        DROPPED.load(Ordering::Relaxed)
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        for _ in 0..FLUSH_TIMEOUT.as_millis() {
            if BUFFER.lock().is_empty() && !WRITING.is_locked() {
                return;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn write_forever() {
    let mut lines = Vec::new();
    loop {
        let mut buffer = BUFFER.lock();
        FILLED.wait_while(&mut buffer, |buffer| buffer.is_empty());
        let writing = WRITING.lock();
        std::mem::swap(&mut *buffer, &mut lines);
        drop(buffer);
        let _ = io::stderr().write_all(&lines);
        drop(writing);
        lines.clear();
        std::thread::sleep(GATHER);
    }
}

/// Takes one whole line in each write.
struct Line;

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = BUFFER.lock();
        if buffer.len() + line.len() > MAX_BUFFERED_BYTES {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        } else {
            buffer.extend_from_slice(line);
            FILLED.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
