"""A replica that has lost PostgreSQL may still be sending. The others do not speak for it."""

import signal
import threading

import pytest

from harness.process import wait_for
from helpers import EXECUTED, in_background, names


@pytest.fixture
def gates(new_gate, new_issuer, postgres_ledger, clock):
    issuer = new_issuer(issuer={"lease": "1d"}).start()
    config = {"ledger": postgres_ledger, "issuer": issuer.for_gate(), "recovery": {"settle_after": "1ms"}}
    return [new_gate(**config).start(clock.env) for _ in range(3)]


def slow_write(gate, upstream, path):
    fault = upstream.fail(hold=threading.Event())
    answer = in_background(lambda: gate.put(path))
    assert fault.reached.wait(30)
    return fault, answer


def history(gate, receipt):
    return [record["state"] for record in gate.cli_json("receipts", "show", receipt)["outcome"]["records"]]


def restart(postgres, gate, box):
    """Returns once `gate` has been back for long enough to sweep."""
    postgres.crash()
    postgres.start()
    wait_for(lambda: gate.request("HEAD", f"{box}/probe").status == 404)


def test_a_restart_of_the_database_settles_no_write_that_is_still_being_sent(gates, postgres, upstream, store, box):
    writes = [slow_write(gate, upstream, f"{box}/{n}") for n, gate in enumerate(gates)]
    late = gates[2].process.child
    late.send_signal(signal.SIGSTOP)
    restart(postgres, gates[0], box)
    # Read back twice: the first would have settled it.
    wait_for(
        lambda: sum(request.target.endswith("/2") for request in upstream.requests) > 2 or history(gates[0], 3)[1:]
    )
    late.send_signal(signal.SIGCONT)
    for fault, answer in writes:
        fault.hold.set()
        assert answer.result().verdict == EXECUTED
    wait_for(lambda: [gates[0].outcome(receipt) for receipt in (1, 2, 3)] == ["delivered"] * 3)
    # Another gate may see the blob a moment before its own reports it, which is true as well.
    states = [[state for state in history(gates[0], n) if state != "verified"] for n in (1, 2, 3)]
    assert states == [["delivered"], ["delivered"], ["outcome_pending", "delivered"]]
    assert (names(store), len(upstream.writes())) == (["0", "1", "2"], 3)
    assert gates[0].verify().startswith("ok")


def test_a_gate_that_stays_out_of_reach_leaves_its_write_unresolved(gates, postgres, upstream, clock, box):
    fault, _ = slow_write(gates[2], upstream, f"{box}/x")
    gates[2].process.child.send_signal(signal.SIGSTOP)
    restart(postgres, gates[0], box)
    wait_for(lambda: history(gates[0], 1))
    clock.offset(121)
    wait_for(lambda: history(gates[0], 1)[1:])
    assert history(gates[0], 1) == ["outcome_pending", "unresolved"]
    fault.store = False
    fault.hold.set()
