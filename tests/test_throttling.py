"""A request that the service did not take up, and a read that failed, leave no doubt."""

import pytest

from harness.process import wait_for
from harness.recorder import raw_response
from helpers import content

BUSY = raw_response(503, {"x-ms-error-code": "ServerBusy"})


@pytest.mark.parametrize("key", [{}, {"Idempotency-Key": "k"}], ids=["no key", "key"])
def test_a_throttled_append_is_not_applied_and_its_retry_lands_once(new_gate, ledger, upstream, store, box, key):
    gate = new_gate(ledger=ledger).start()
    store.get_blob_client("log").create_append_blob()

    def append(line, headers=key):
        return gate.request("PUT", f"{box}/log?comp=appendblock", line, headers)

    upstream.fail(store=False, answer=BUSY)
    busy, retry = append(b"1"), append(b"1")
    assert (busy.headers["x-ms-error-code"], busy.headers["x-zerogate-outcome"]) == ("ServerBusy", "not_applied")
    assert (retry.status, retry.receipt) == (201, busy.receipt)

    upstream.fail(store=False, answer=BUSY)
    assert [append(b"3").status, append(b"2", {}).status, append(b"3").status] == [503, 201, 201]
    assert content(store, "log") == b"123"


def test_a_throttled_resend_leaves_the_first_copy_in_doubt(gate, upstream, box):
    gate.put(f"{box}/warm")
    upstream.fail(answer="reset")
    upstream.fail(store=False, answer=BUSY)
    assert gate.put(f"{box}/x").headers["x-zerogate-outcome"] == "outcome_pending"


@pytest.mark.parametrize("answer", [raw_response(500), b"not HTTP\r\n\r\n"], ids=["500", "broken"])
def test_a_failed_read_is_not_applied(gate, upstream, box, answer):
    upstream.answer_reads = answer
    failed = gate.request("GET", f"{box}/x")
    assert (failed.status >= 500, failed.headers["x-zerogate-outcome"]) == (True, "not_applied")


def test_a_read_that_a_crash_cut_short_is_never_unresolved(new_gate, box):
    gate = new_gate().start({"ZEROGATE_FAULT_KILL": "after_send"})
    with pytest.raises(ConnectionError):
        gate.request("GET", f"{box}/x")
    gate.kill()
    gate.start()
    wait_for(lambda: gate.outcome(1) not in ["admitted", "outcome_pending"])
    assert gate.outcome(1) == "not_applied"
