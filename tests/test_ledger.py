"""The ledger's promises, through the binary. What takes `ledger` runs on SQLite and on PostgreSQL."""

import time

import pytest

from harness.process import wait_for
from harness.service import pass_header, zerogate
from helpers import EXECUTED, QUOTA_POLICY, in_background, ledger_file, names, race, reasons, write_lock

THREE = [{"key": "q", "actions": 3}]


@pytest.fixture(params=[1, 8], ids=["one process", "eight processes"])
def racers(request, new_gate, ledger, tmp_path):
    """Eight ways into one ledger."""
    shared = {"state_dir": tmp_path / "shared", "ledger": ledger, "policy": QUOTA_POLICY, "quotas": THREE}
    gates = race([new_gate(**shared).start for _ in range(request.param)])
    return gates * (8 // len(gates))


def test_one_pass_is_admitted_once(racers, upstream, box):
    header = pass_header(racers[0].prepare(f"{box}/x"))
    answers = race([lambda gate=gate: gate.put(f"{box}/x", headers=header) for gate in racers])
    assert reasons(answers) == {"local_commit_satisfied": 1, "replay_nonce_seen": 7}
    assert len(upstream.requests) == 1
    assert "8 receipts, 1 executed" in racers[0].verify()


def test_a_pass_prepared_a_moment_ago_comes_before_an_inline_one(racers, box):
    for number in range(3):
        racers[0].prepare(f"{box}/{number}")
        assert racers[-1].put(f"{box}/{number}").verdict == EXECUTED
    assert [receipt["pass_source"] for receipt in racers[0].receipts()] == ["prepared"] * 3


def test_a_quota_of_three_admits_three(racers, upstream, store, box):
    headers = [pass_header(racers[0].prepare(f"{box}/{n}")) for n in range(8)]
    answers = race([lambda n=n: racers[n].put(f"{box}/{n}", headers=headers[n]) for n in range(8)])
    assert reasons(answers) == {"local_commit_satisfied": 3, "quota_exhausted": 5}
    assert len(upstream.requests) == len(names(store)) == 3
    assert "8 receipts, 3 executed" in racers[0].verify()


def test_spent_nonces_and_quota_survive_sigkill(new_gate, ledger, upstream, box):
    gate = new_gate(ledger=ledger, policy=QUOTA_POLICY, quotas=[{"key": "q", "actions": 2}]).start()
    header = pass_header(gate.prepare(f"{box}/x"))
    first = gate.put(f"{box}/x", headers=header)
    gate.kill()
    gate.start()

    replay = gate.put(f"{box}/x", headers=header)
    assert (replay.verdict, f"spent by receipt {first.receipt}" in replay.text) == ((403, "replay_nonce_seen"), True)
    assert [gate.put(f"{box}/{name}").verdict for name in "yz"] == [EXECUTED, (403, "quota_exhausted")]
    assert len(upstream.writes()) == 2


def test_a_byte_quota_refills_with_its_window(new_gate, ledger, clock, box):
    quotas = [{"key": "q", "bytes": 10, "window": "1h"}]
    gate = new_gate(ledger=ledger, policy=QUOTA_POLICY, quotas=quotas, issuer={"lease": "1d"})
    clock.offset(to_next_hour := 3600 - time.time() % 3600)
    gate.start(clock.env)
    assert [gate.put(f"{box}/x", bytes(size)).status for size in [6, 5, 4, 1]] == [201, 403, 201, 403]
    assert gate.metric("quota_used_ratio", quota="q", unit="bytes") == 1
    clock.offset(to_next_hour + 3600)
    assert [gate.put(f"{box}/x", bytes(size)).status for size in [10, 1]] == [201, 403]
    assert "6 receipts, 3 executed" in gate.verify()


def test_a_pass_that_expires_while_waiting_for_the_lock_is_denied(new_gate, clock, upstream, box):
    gate = new_gate(ledger={"lock_timeout": "30s"}, issuer={"lease": "1d"}).start(clock.env)
    header = pass_header(gate.prepare(f"{box}/x"))
    with write_lock(gate):
        waiting = in_background(lambda: gate.put(f"{box}/x", headers=header))
        wait_for(lambda: gate.metric("requests_in_flight"))
        time.sleep(0.3)
        clock.offset(301)
    assert (waiting.result().verdict, upstream.bytes) == ((403, "pass_expired"), 0)


def test_a_failed_commit_dispatches_nothing_and_spends_nothing(gate, upstream, box):
    header = pass_header(gate.prepare(f"{box}/x"))
    # A deferred foreign key lets every statement succeed, and fails the COMMIT itself.
    with ledger_file(gate) as db:
        db.executescript("""
            CREATE TABLE poison (seq INTEGER REFERENCES records DEFERRABLE INITIALLY DEFERRED);
            CREATE TRIGGER poisoning AFTER UPDATE ON ledger BEGIN INSERT INTO poison VALUES (-1); END""")
        refused = gate.put(f"{box}/x", headers=header)
        assert (refused.verdict, refused.headers["x-zerogate-receipt"]) == ((503, "ledger_unavailable"), None)
        assert (upstream.bytes, gate.admin("/readyz").status, gate.metric("ledger_writable")) == (0, 503, 0)
        db.executescript("DROP TRIGGER poisoning; DROP TABLE poison")
    wait_for(lambda: gate.admin("/readyz").status == 200)
    assert gate.put(f"{box}/x", headers=header).verdict == EXECUTED


def test_concurrent_admissions_share_a_transaction(new_gate, box):
    gate = new_gate(ledger={"lock_timeout": "30s"}).start()
    with write_lock(gate):
        waiting = [in_background(lambda n=n: gate.put(f"{box}/{n}")) for n in range(20)]
        wait_for(lambda: gate.metric("issue_seconds_count") == 20)
    assert [answer.result().verdict for answer in waiting] == [EXECUTED] * 20
    # The gate signs once for each transaction.
    assert 1 <= sum("signature" in receipt for receipt in gate.receipts()) < 10


def test_a_pass_for_one_ledger_fails_at_its_successor(gate, upstream, box):
    header = pass_header(gate.prepare(f"{box}/x"))
    gate.stop()
    for path in gate.state.glob("ledger.db*"):
        if path.is_file():
            path.unlink()
    assert (gate.start().put(f"{box}/x", headers=header).verdict, upstream.bytes) == ((403, "domain_mismatch"), 0)


@pytest.mark.parametrize("lost", ["gate.key", "issuer-*.key", "issuer*"])
def test_a_missing_key_beside_a_ledger_is_an_error(gate, lost):
    gate.stop()
    for path in gate.state.glob(lost):
        path.unlink()
    assert "missing" in gate.cli("run", ok=False).stderr
    assert not list(gate.state.glob(lost))


@pytest.mark.parametrize(
    ("damage", "message"),
    [("PRAGMA user_version = 99", "use a newer ZeroGate"), ("DROP INDEX spent_pass_id", '"spent_pass_id" is missing')],
)
def test_a_newer_or_damaged_schema_is_refused(gate, damage, message):
    gate.stop()
    with ledger_file(gate) as db:
        db.execute(damage)
    assert message in gate.cli("run", ok=False).stderr
    assert message in gate.cli("receipts", "export", ok=False).stderr


def test_a_start_with_another_key_leaves_the_auditors_key_alone(gate):
    gate.stop()
    published = (gate.state / "gate.pub.pem").read_text()
    (gate.state / "gate.key").unlink()
    zerogate("ledger", "keygen", gate.state / "gate.key")
    assert "restore the right key" in gate.cli("run", ok=False).stderr
    assert (gate.state / "gate.pub.pem").read_text() == published
