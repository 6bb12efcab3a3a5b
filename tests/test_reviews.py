"""Approval by a person."""

import contextlib
import datetime
import json
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from harness.process import wait_for
from harness.recorder import raw_response
from harness.service import pass_header
from helpers import EXECUTED, REVIEW_POLICY, connect, in_background, operate, put_head, race, reasons, snapshot

WAITING = (403, "approval_required")


def review_of(answer):
    assert answer.verdict == WAITING
    return answer.headers["x-zerogate-review"]


def state(gate, review):
    return gate.request("GET", f"/_zerogate/v1/reviews/{review}").json()["state"]


def test_an_approval_of_a_admits_a_once_and_never_b(deploy, upstream, box):
    gate, issuer = deploy(REVIEW_POLICY)
    [review] = {review_of(answer) for answer in race([lambda: gate.put(f"{box}/x", b"A")] * 4)}
    assert ([waiting["id"] for waiting in issuer.cli_json("reviews", "list")], state(gate, review)) == (
        [review],
        "open",
    )

    issuer.cli("reviews", "approve", review, "--approver", "on-call")
    assert (state(gate, review), upstream.bytes) == ("approved", 0)
    assert review_of(gate.put(f"{box}/x", b"B")) != review
    assert (gate.put(f"{box}/x", b"A").verdict, state(gate, review)) == (EXECUTED, "used")
    assert review_of(gate.put(f"{box}/x", b"A")) != review

    assert ([request.body for request in upstream.requests], state(gate, review)) == ([b"A"], "used")
    assert [(receipt["approver"], receipt["review"]) for receipt in gate.receipts("execute")] == [("on-call", review)]
    assert "no longer open" in issuer.cli("reviews", "approve", review, ok=False).stderr


def test_racers_and_prepared_copies_spend_one_approval_once(deploy, upstream, store, box):
    gate, issuer = deploy(REVIEW_POLICY)
    store.get_blob_client("log").create_append_blob()
    path = f"{box}/log?comp=appendblock"
    issuer.cli("reviews", "approve", review_of(gate.request("PUT", path, b"data")))
    copies = [pass_header(gate.prepare(path, headers={})) for _ in range(2)]
    answers = race(
        [lambda headers=headers: gate.request("PUT", path, b"data", headers) for headers in [*copies, {}, {}, {}, {}]]
    )
    assert (reasons(answers)["local_commit_satisfied"], len(upstream.requests)) == (1, 1)


def test_an_approval_is_not_spent_at_two_ledgers(new_gate, new_issuer, upstream, box):
    service = new_issuer(policy=REVIEW_POLICY).start()
    first, second = (new_gate(issuer=service.for_gate()).start() for _ in range(2))
    spent, taken_back = (review_of(first.put(f"{box}/{name}")) for name in "ab")
    for name, review in [("a", spent), ("b", taken_back)]:
        service.cli("reviews", "approve", review)
        first.prepare(f"{box}/{name}")
        assert (second.put(f"{box}/{name}").verdict, state(first, review)) == (WAITING, "superseded")

    assert (first.put(f"{box}/a").verdict, state(first, spent)) == (EXECUTED, "used")
    operate(first, service, "reviews", "reject", taken_back)
    assert (first.put(f"{box}/b").reason, len(upstream.requests)) == ("pass_revoked", 1)


def test_a_held_request_goes_on_as_soon_as_it_is_decided(deploy, box):
    gate, issuer = deploy(REVIEW_POLICY, review={"hold": "50s"})
    for name, decision, verdict in [("a", "approve", EXECUTED), ("b", "reject", (403, "approval_rejected"))]:
        held = in_background(lambda name=name: gate.put(f"{box}/{name}"))
        [review] = wait_for(lambda: issuer.cli_json("reviews", "list"))
        issuer.cli("reviews", decision, review["id"])
        assert held.result().verdict == verdict


def test_a_hold_ends_and_a_caller_who_left_spends_no_approval(new_gate, upstream, box):
    assert review_of(new_gate(policy=REVIEW_POLICY, review={"hold": "300ms"}).start().put(f"{box}/x"))
    gate = new_gate(policy=REVIEW_POLICY, review={"hold": "2m"}).start()
    with connect(gate, put_head(f"{box}/x", "Content-Length: 4") + b"data"):
        [review] = wait_for(lambda: gate.cli_json("reviews", "list"))
    wait_for(lambda: gate.metric("requests_in_flight") == 0)
    gate.cli("reviews", "approve", review["id"])
    assert (upstream.bytes, gate.put(f"{box}/x").verdict) == (0, EXECUTED)


def test_reviews_and_their_decisions_survive_sigkill(deploy, box):
    gate, issuer = deploy(REVIEW_POLICY)
    waiting, approved, rejected = (review_of(gate.put(f"{box}/{name}")) for name in "abc")
    issuer.cli("reviews", "approve", approved)
    issuer.cli("reviews", "reject", rejected, "--reason", "wrong <month>")
    for service in dict.fromkeys([issuer, gate]):
        service.kill()
        service.start()

    assert (review_of(gate.put(f"{box}/a")), gate.put(f"{box}/b").verdict) == (waiting, EXECUTED)
    refused = gate.put(f"{box}/c")
    assert (refused.verdict, "wrong &lt;month&gt;" in refused.text) == ((403, "approval_rejected"), True)
    assert gate.request("GET", f"/_zerogate/v1/reviews/{rejected}").json()["reason"] == "wrong <month>"


def test_an_approval_is_checked_against_current_policy(new_gate, upstream, box):
    gate = new_gate(policy=REVIEW_POLICY).start()
    for review in [review_of(gate.put(f"{box}/{name}")) for name in "ab"]:
        gate.cli("reviews", "approve", review)
    before = snapshot(gate)["bindings"]
    gate.write_policy(
        REVIEW_POLICY
        + 'forbid (principal, action, resource) when { resource.name == "a" };'
        + '@review("legal") permit (principal, action, resource);'
    )
    wait_for(lambda: snapshot(gate)["bindings"] != before)
    assert ([gate.put(f"{box}/{name}").reason for name in "ab"], upstream.bytes) == (
        ["policy_denied", "approval_required"],
        0,
    )


def test_expiry_never_approves(new_gate, clock, upstream, box):
    gate = new_gate(policy=REVIEW_POLICY, review={"expiry": "10m"}, issuer={"lease": "1d"}).start(clock.env)
    ignored, approved = (review_of(gate.put(f"{box}/{name}")) for name in "ab")
    gate.cli("reviews", "approve", approved)
    clock.offset(700)
    assert {review_of(gate.put(f"{box}/{name}")) for name in "ab"}.isdisjoint([ignored, approved])
    assert (state(gate, ignored), state(gate, approved), upstream.bytes) == ("expired", "expired", 0)
    assert "is expired" in gate.cli("reviews", "approve", ignored, ok=False).stderr


def test_a_noisy_agent_neither_fills_the_queue_nor_buries_the_others(new_gate, new_issuer, clock, box):
    service = new_issuer(policy=REVIEW_POLICY, review={"per_agent": 3, "max_open": 5}).start(clock.env)
    noisy, quiet, late = (
        new_gate(issuer=service.for_gate(), holder={"agent_id": f"report-{name}"}).start()
        for name in ["noisy", "quiet", "late"]
    )
    flood = [noisy.put(f"{box}/{n}") for n in range(4)]
    assert ([answer.status for answer in flood], "review.per_agent" in flood[3].text) == ([403, 403, 403, 503], True)
    review_of(quiet.put(f"{box}/x"))
    clock.offset(900)
    review_of(late.put(f"{box}/x"))
    assert "review.max_open" in late.put(f"{box}/y").text

    # The quiet agent goes ahead of the flood, and what has waited long goes ahead of a newcomer.
    order = [review["holder"]["agent_id"].removeprefix("report-") for review in service.cli_json("reviews", "list")]
    assert order == ["noisy", "quiet", "noisy", "late", "noisy"]
    assert quiet.request("GET", f"/_zerogate/v1/reviews/{review_of(flood[0])}").status == 404


def test_the_webhook_announces_each_review_until_it_is_heard(new_gate, tmp_path, box):
    events = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            events.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            self.wfile.write(raw_response(500 if events[-1]["id"] == events[0]["id"] else 204, {"connection": "close"}))

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        (tmp_path / "hook").write_text(f"http://127.0.0.1:{server.server_address[1]}/secret-path\n")
        gate = new_gate(policy=REVIEW_POLICY, review={"webhook_file": tmp_path / "hook", "preview": "1KiB"}).start()
        first, _, second = (review_of(gate.put(f"{box}/{name}", b"private")) for name in "aab")
        wait_for(lambda: len(events) >= 3 and second in str(events))
        server.shutdown()
    # The first is never accepted. It is tried again, and does not hold up the second.
    ids = [event["id"] for event in events]
    assert (set(ids), ids[0], ids.count(second)) == ({first, second}, first, 1)
    assert events[0]["summary"].startswith("Write 7 B to")
    assert "private" not in str(events) and "secret-path" not in gate.log_text()


@pytest.mark.parametrize("how", ["revoke", "cancel", "reject", "stop"])
def test_an_unused_approval_can_be_taken_back(deploy, upstream, box, how):
    gate, issuer = deploy(REVIEW_POLICY)
    issuer.cli("reviews", "approve", review := review_of(gate.put(f"{box}/x")))
    signed = gate.prepare(f"{box}/x")
    if how == "cancel":
        gate.cli("prepared", "cancel", signed["pass"]["pass_id"])
    elif how == "stop":
        operate(gate, issuer, "revoke", "--all")
        operate(gate, issuer, "revoke", "--all", "--lift")
    else:
        operate(
            gate,
            issuer,
            *{"revoke": ["revoke", "--pass", signed["pass"]["pass_id"]], "reject": ["reviews", "reject", review]}[how],
        )
    answers = [gate.put(f"{box}/x", headers=headers) for headers in [{}, pass_header(signed), {}]]
    assert (upstream.bytes, answers[-1].reason) == (0, "approval_rejected" if how == "reject" else "approval_required")
    assert state(gate, review) == ("rejected" if how == "reject" else "superseded")


def test_the_summary_says_what_a_delete_removes(new_gate, box):
    gate = new_gate(policy=REVIEW_POLICY).start()
    gate.request("DELETE", f"{box}/x?versionid=v1&deletetype=permanent")
    gate.request("DELETE", f"{box}/x", headers={"x-ms-delete-snapshots": "only"})
    gate.request("PUT", f"{box}/x?comp=expiry", headers={"x-ms-expiry-option": "NeverExpire"})
    assert [review["summary"].split(" of ")[0] for review in gate.cli_json("reviews", "list")] == [
        "Permanently delete the version “v1”",
        "Delete every snapshot",
        "Cancel the scheduled deletion",
    ]


def test_a_pass_ends_with_its_approval(new_gate, box):
    gate = new_gate(policy=REVIEW_POLICY, review={"expiry": "1m"}).start()
    gate.cli("reviews", "approve", review := review_of(gate.put(f"{box}/x")))
    ends = gate.request("GET", f"/_zerogate/v1/reviews/{review}").json()["expires_at"]
    assert gate.prepare(f"{box}/x")["pass"]["validity"]["expires_at"] == ends
    later = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=5)
    assert gate.ask_for_pass(f"{box}/x", not_before=later.isoformat()).verdict == (403, "authority_exceeded")


def test_an_approval_can_be_taken_back_though_the_revocations_are_full(new_gate, upstream, box):
    gate = new_gate(policy=REVIEW_POLICY).start()
    gate.cli("reviews", "approve", review := review_of(gate.put(f"{box}/x")))
    header = pass_header(gate.prepare(f"{box}/x"))
    with contextlib.closing(sqlite3.connect(gate.state / "issuer.db", timeout=30)) as db, db:
        db.executemany("INSERT INTO revocations VALUES ('agent', ?)", [[f"bot-{n}"] for n in range(10_000)])
    assert "the limit is 10000" in gate.cli("revoke", "--agent", "one-more", ok=False).stderr
    gate.cli("reviews", "reject", review)
    wait_for(lambda: snapshot(gate)["revoked"]["passes"] == [review])
    assert (gate.put(f"{box}/x", headers=header).reason, upstream.bytes) == ("pass_revoked", 0)
