//! Whether the gate that admitted something may still be sending it.
//!
//! A file lock ends only with its process. A database's lock also ends with its connection, and
//! the gate behind it may go on sending.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::Digest;

/// A gate that can reach the database is back well within this, since it sweeps twice a second.
const RECONNECT: Duration = Duration::from_secs(10);
const SERIAL_BITS: u32 = 10;
/// Linux has no larger process id.
const PID_BITS: u32 = 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Running,
    /// It has no connection, and nothing shows whether it has ended.
    Unreachable,
    Ended,
}

/// Names the processes that see the same process ids as this one.
static HOST: LazyLock<u32> = LazyLock::new(|| {
    let boot = std::fs::read("/proc/sys/kernel/random/boot_id");
    match (boot, std::fs::read_link("/proc/self/ns/pid")) {
        (Ok(boot), Ok(namespace)) => {
            Digest::of_parts(&[&boot, namespace.as_os_str().as_encoded_bytes()]).short() as u32
        }
        _ => rand::random(),
    }
});

/// A new id for a gate in this process: its host, its process id and a serial number.
pub(super) fn gate_id() -> i64 {
    static SERIAL: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random()));
    let serial = SERIAL.fetch_add(1, Relaxed) % (1 << SERIAL_BITS);
    (i64::from(*HOST) << (PID_BITS + SERIAL_BITS))
        | i64::from((std::process::id() << SERIAL_BITS) | serial)
}

/// What is known of a gate that has no connection. Only its own kernel can say that it has ended.
pub(super) fn of_disconnected(gate: i64) -> Presence {
    let (host, pid) = ((gate >> (PID_BITS + SERIAL_BITS)) as u32, gate as u32 >> SERIAL_BITS);
    match Pid::from_raw(pid.cast_signed()) {
        Some(pid) if host == *HOST && test_kill_process(pid) == Err(Errno::SRCH) => Presence::Ended,
        _ => Presence::Unreachable,
    }
}

/// Since when this process has seen each gate without a connection.
#[derive(Default)]
pub(super) struct Absences(Mutex<HashMap<i64, Instant>>);

impl Absences {
    /// `seen`, but that a gate counts as running while it has time to connect again.
    pub(super) fn allow_for_reconnect(&self, gate: i64, seen: Presence) -> Presence {
        let mut since = self.0.lock();
        if seen != Presence::Unreachable {
            since.remove(&gate);
        } else if since.entry(gate).or_insert_with(Instant::now).elapsed() < RECONNECT {
            return Presence::Running;
        }
        seen
    }

    pub(super) fn retain(&self, keep: impl Fn(i64) -> bool) {
        self.0.lock().retain(|gate, _| keep(*gate));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_that_is_gone_from_this_host_has_ended() {
        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let gone = (gate_id() >> 32 << 32) | i64::from(child.id() << SERIAL_BITS);
        assert_eq!(of_disconnected(gone), Presence::Ended);
        assert_eq!(of_disconnected(gone ^ (1 << 40)), Presence::Unreachable);
        assert_eq!(of_disconnected(gate_id()), Presence::Unreachable);
    }
}
