"""A block list does to a blob what it does without the gate, under one receipt."""

import base64
import hashlib
import random
import re
import threading
from urllib.parse import parse_qs, quote, urlsplit

import pytest

from harness.azurite import ACCOUNT
from harness.process import wait_for
from harness.recorder import raw_response
from helpers import EXECUTED, REVIEW_POLICY, content, in_background, names

LONG_IDS = [random.Random(n).randbytes(64) for n in range(3)]
BUSY = raw_response(503, {"x-ms-error-code": "ServerBusy"})


def encoded(id):
    return base64.b64encode(id if isinstance(id, bytes) else id.encode()).decode()


class Blob:
    """Block calls with nothing added by an SDK."""

    def __init__(self, gate, box, name="x"):
        self.gate, self.path = gate, f"{box}/{name}"

    def stage(self, id, data=b"", headers=None):
        return self.gate.request("PUT", f"{self.path}?comp=block&blockid={quote(encoded(id), safe='')}", data, headers)

    def commit(self, *ids, kind="Latest", headers=None):
        entries = "".join(f"<{kind}>{encoded(id)}</{kind}>" for id in ids)
        return self.gate.request(
            "PUT", f"{self.path}?comp=blocklist", f"<BlockList>{entries}</BlockList>".encode(), headers
        )

    def write(self, blocks, *ids, **options):
        assert [self.stage(id, data).status for id, data in blocks.items()] == [201] * len(blocks)
        return self.commit(*(ids or blocks), **options)

    def blocks(self, kind="committed"):
        answer = self.gate.request("GET", f"{self.path}?comp=blocklist&blocklisttype={kind}")
        found = re.findall(r"<Name>(.*?)</Name><Size>(\d+)</Size>", answer.text)
        return [(base64.b64decode(id), int(size)) for id, size in found]


def code(answer):
    return answer.status, answer.headers["x-ms-error-code"]


def stored_ids(store):
    return [block.id for block in store.get_blob_client("x").get_block_list()[0]]


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
@pytest.mark.parametrize(
    "ids", [[b"a", b"b", b"c"], [b"%064d" % n for n in range(3)], LONG_IDS], ids=["short", "padded", "long"]
)
def test_blocks_are_appended_reordered_and_dropped_across_restarts(new_gate, store, box, mode, ids):
    gate, (a, b, c) = new_gate(mode=mode).start(), ids
    blob = Blob(gate, box)
    steps = [
        ({a: b"one "}, [a], b"one "),
        ({b: b"two "}, [a, b], b"one two "),
        ({c: b"three"}, [c, a, b, a], b"threeone two one "),
        ({}, [b, c], b"two three"),
        ({b: b"2, "}, [b, c], b"2, three"),
    ]
    for number, (staged, order, wanted) in enumerate(steps):
        assert (blob.write(staged, *order).verdict, content(store, "x")) == (EXECUTED, wanted)
        if number % 2 == 0:
            gate.kill()
            gate.start()
        assert [id for id, _ in blob.blocks()] == order
    assert blob.blocks("all") == [(b, 3), (c, 5)]
    writes = [receipt["action"] for receipt in gate.receipts() if receipt["action"]["category"] == "write"]
    assert [action["operation"] for action in writes] == ["put_blob"] + ["put_block_list"] * 4
    assert "11 receipts, 11 executed" in gate.verify()


def test_a_list_that_keeps_blocks_binds_its_base_and_is_sent_under_it(gate, upstream, store, box):
    blob = Blob(gate, box)
    etag = blob.write({"a": b"old"}).headers["etag"]
    assert blob.stage("b", b"new").status == 201
    held = upstream.fail(hold=(release := threading.Event()))
    appending = in_background(lambda: blob.commit("a", "b"))
    held.reached.wait(30)
    store.get_blob_client("x").set_blob_metadata({"changed": "meanwhile"})
    release.set()
    assert (code(appending.result()), content(store, "x")) == ((412, "ConditionNotMet"), b"old")
    metadata = gate.receipts()[-1]["action"]["metadata"]
    assert (metadata["blocks"]["base_etag"], upstream.requests[-1].header("if-match")) == (etag, etag)
    assert (metadata["blocks"]["kept_bytes"], metadata["body_sha256"]) == ("3", hashlib.sha256(b"new").hexdigest())
    assert code(blob.commit("a", "b", headers={"if-match": etag})) == (412, "ConditionNotMet")
    assert (blob.commit("a", "b", headers={"if-match": "*"}).status, content(store, "x")) == (201, b"oldnew")


def test_an_approved_append_is_met_by_a_retry_with_other_ids_but_not_on_another_base(new_gate, store, box):
    policy = (
        REVIEW_POLICY.replace("action,", 'action == Action::"put_block_list",')
        + "permit (principal, action, resource);"
    )
    blob = Blob(gate := new_gate(policy=policy, review={"hold": "0s"}).start(), box)
    blob.write({"a": b"old"})
    review = blob.write({"b": b"new"}, "a", "b").headers["x-zerogate-review"]
    assert "from 3 B of what it holds and 3 B of new content" in gate.cli("reviews", "show", review).stdout
    gate.cli("reviews", "approve", review)
    assert (blob.write({"c": b"new"}, "a", "c").status, content(store, "x")) == (201, b"oldnew")
    gate.cli("reviews", "approve", blob.write({"b": b"!"}, "a", "b").headers["x-zerogate-review"])
    blob.write({"a": b"OLD"})
    assert blob.write({"b": b"!"}, "a", "b").verdict == (403, "approval_required")


def test_a_denied_list_learns_nothing_of_the_stored_blob(new_gate, upstream, box):
    blob = Blob(new_gate(policy='permit (principal, action == Action::"put_blob", resource);').start(), box)
    blob.write({"a": b"old"})
    sent = upstream.bytes
    assert [blob.commit(id, id).verdict for id in "ab"] + [upstream.bytes] == [(403, "policy_denied")] * 2 + [sent]
    assert blob.commit("b", headers={"x-zerogate-pass": "bogus"}).verdict == (403, "policy_denied")


def test_a_lost_block_is_never_taken_for_the_committed_one_of_its_id(new_gate, ledger, store, box):
    blob = Blob(gate := new_gate(ledger=ledger).start(), box)
    blob.write({"0": b"first ", "1": b"version"})
    assert blob.stage("0", b"second ").status == 201
    gate.kill()
    gate.start()
    answer = blob.write({"1": b"version"}, "0", "1")
    assert (code(answer), "stage it again" in answer.text, content(store, "x")) == (
        (400, "InvalidBlockList"),
        True,
        b"first version",
    )
    assert (blob.write({"0": b"second "}, "0", "1").status, content(store, "x")) == (201, b"second version")


def test_a_commit_that_landed_just_before_a_crash_can_be_built_on(new_gate, store, box):
    blob = Blob(gate := new_gate().start({"ZEROGATE_FAULT_KILL": "after_send"}), box)
    with pytest.raises(ConnectionError):
        blob.write({"a": b"old"})
    gate.kill()
    gate.start()
    assert (blob.write({"b": b"new"}, "a", "b").status, content(store, "x")) == (201, b"oldnew")


def test_two_gates_that_race_with_the_same_ids_never_mix(new_gate, upstream, store, box):
    first, second = (Blob(new_gate().start(), box) for _ in range(2))
    # The first gate's blocks are upstream, and its list waits. Then the second's blocks come.
    upstream.fail()
    upstream.fail()
    held = upstream.fail(hold=(release := threading.Event()))
    slow = in_background(lambda: first.write({"0": b"aa", "1": b"AA"}))
    held.reached.wait(30)
    upstream.fail()
    upstream.fail()
    upstream.fail(store=False, answer=BUSY)
    assert second.write({"0": b"bb", "1": b"BB"}).status == 503
    release.set()
    assert (slow.result().status, content(store, "x")) == (201, b"aaAA")
    assert (second.commit("0", "1").status, content(store, "x")) == (201, b"bbBB")


def test_a_blob_that_was_written_around_the_gate_is_appended_to_with_ids_of_one_length(gate, upstream, store, box):
    direct, blob = store.get_blob_client("x"), Blob(gate, box)
    for id in "ab":
        direct.stage_block(id, id.encode() * 3)
    direct.commit_block_list(["a", "b"])
    assert (blob.commit("b", "a").status, stored_ids(store)) == (201, ["b", "a"])
    assert (blob.write({"c": b"c"}, "a", "b", "c", "a").status, content(store, "x")) == (201, b"aaabbbcaaa")
    assert len({len(id) for id in re.findall(r">([^<>]+)</", upstream.writes()[-1].body.decode())}) == 1
    assert blob.blocks() == [(b"a", 3), (b"b", 3), (b"c", 1), (b"a", 3)]


def test_a_block_that_was_staged_around_the_gate_is_not_committed(gate, store, box):
    blob = Blob(gate, box)
    blob.write({"a": b"judged"})
    store.get_blob_client("x").stage_block("a", b"unseen")
    assert (code(blob.commit("a", "a")), content(store, "x")) == ((400, "InvalidBlockList"), b"judged")


def test_a_block_that_fails_is_sent_again_and_leaves_no_doubt(gate, upstream, store, box):
    blob = Blob(gate, box)
    upstream.fail(answer="reset")
    upstream.fail(store=False, answer=BUSY)
    assert (blob.write({"a": b"one"}).status, content(store, "x")) == (201, b"one")
    for _ in range(4):
        upstream.fail(answer=raw_response(500))
    failed = blob.write({"a": b"two"})
    assert (failed.status, failed.headers["x-zerogate-outcome"], content(store, "x")) == (503, "not_applied", b"one")
    assert (blob.commit("a").receipt, content(store, "x")) == (failed.receipt, b"two")


def test_an_append_in_doubt_is_settled_by_its_base(new_gate, upstream, store, box):
    blob = Blob(gate := new_gate(recovery={"settle_after": "1ms"}).start(), box)
    blob.write({"a": b"old"})
    upstream.fail()
    upstream.fail(store=False, answer=raw_response(500))
    lost = blob.write({"b": b"new"}, "a", "b")
    wait_for(lambda: gate.outcome(lost.receipt) == "not_applied")
    assert (blob.commit("a", "b").receipt, content(store, "x")) == (lost.receipt, b"oldnew")


def test_blocks_are_refused_and_dropped_as_in_azure(gate, store, box):
    blob = Blob(gate, box)
    assert blob.stage("a", b"1", {"x-ms-blob-type": "BlockBlob"}).status == 201
    assert code(blob.stage("longer", b"2")) == (400, "InvalidBlobOrBlock")
    assert code(blob.commit("a", kind="Committed")) == (400, "InvalidBlockList")
    assert [blob.commit("a", kind="Uncommitted").status for _ in range(2)] == [201, 400]
    blob.stage("b", b"2")
    gate.put(blob.path, b"whole")
    assert (blob.blocks("all"), code(blob.commit("b"))) == ([], (400, "InvalidBlockList"))
    (fresh := Blob(gate, box, "y")).stage("a", b"1")
    assert [gate.request("DELETE", fresh.path).status for _ in range(2)] == [202, 404]
    assert (code(fresh.write({LONG_IDS[0]: b"1"}))[0], names(store)) == (400, ["x"])


def test_the_md5_that_a_list_states_is_stored_whatever_it_is(gate, store, box):
    blob = Blob(gate, box)
    for data in [b"data", b"other"]:
        md5 = hashlib.md5(data).digest()
        assert blob.write({"a": b"data"}, headers={"x-ms-blob-content-md5": encoded(md5)}).status == 201
        assert store.get_blob_client("x").get_blob_properties().content_settings.content_md5 == md5
    gate.put(blob.path, b"data")
    right, wrong, whole = (receipt["fingerprint"] for receipt in gate.receipts())
    assert right == whole != wrong


def test_an_upload_in_blocks_is_bounded_by_the_spool_and_not_by_put_blobs_limit(new_gate, upstream, box):
    gate = new_gate(limits={"spool": "6GiB"}).start()
    assert gate.ask_for_pass(f"{box}/x", body_bytes=5001 << 20).status == 201
    blob = Blob(gate, box)
    blob.stage("a", bytes(1 << 20))
    refused = blob.commit(*["a"] * 6145)
    assert (refused.status, "limits.spool" in refused.text, upstream.bytes) == (413, True, 0)


def test_a_copied_block_is_judged_with_its_source_and_bound_into_the_commit(new_gate, upstream, store, box):
    policy = 'permit (principal, action, resource) unless { resource.name like "secret*" };'
    blob = Blob(gate := new_gate(policy=policy).start(), box)
    for name in ["open", "secret"]:
        store.upload_blob(name, b"0123456789")

    def copy(id, name, **headers):
        return blob.stage(id, headers={"x-ms-copy-source": f"{gate.url}/{box}/{name}"} | headers)

    assert (copy("a", "secret").verdict, upstream.bytes) == ((403, "policy_denied"), 0)
    assert code(copy("a", "absent")) == (404, "CannotVerifyCopySource")
    assert [copy("a", "open", **{"x-ms-source-range": "bytes=2-4"}).verdict, copy("b", "open").verdict] == [
        EXECUTED
    ] * 2
    blob.stage("c", b"!")
    assert blob.blocks("uncommitted") == [(b"a", 3), (b"b", 10), (b"c", 1)]
    assert (blob.commit("b", "c", "a").verdict, content(store, "x")) == (EXECUTED, b"0123456789!234")

    sent = next(request for request in upstream.requests if request.header("x-ms-source-range"))
    source = urlsplit(sent.header("x-ms-copy-source"))
    assert (source.path, parse_qs(source.query)["sp"]) == (f"/{ACCOUNT}/{box}/open", ["r"])
    copied, commit = (receipt["action"] for receipt in [gate.receipts("execute")[1], gate.receipts()[-1]])
    assert (copied["operation"], copied["metadata"]["source"]["name"]) == ("put_block_from_url", "open")
    assert (commit["operation"], commit["metadata"]["blocks"]["copied_bytes"]) == ("put_block_list", "13")


def test_shadow_mode_appends_by_a_list_that_it_does_not_understand(new_gate, store, box):
    blob = Blob(new_gate(mode="shadow").start(), box)
    blob.write({"a": b"old"})
    answer = blob.write({"b": b"new"}, "a", "b", headers={"x-ms-future": "1"})
    assert (answer.verdict, content(store, "x")) == ((201, "request_unsupported"), b"oldnew")
    assert blob.blocks("all") == [(b"a", 3), (b"b", 3)]


@pytest.mark.parametrize("page_size", [1, 2, 3, 100])
def test_a_listing_with_uncommitted_blobs_has_the_staged_ones_in_order_on_any_page_size(gate, store, box, page_size):
    stored, staged = ["b", "d/1", "f", "g", "h"], ["a", "c&", "d/2", "e/1", "e/2", "f", "z"]
    for name in stored:
        store.upload_blob(name, b"data")
    container = gate.sdk().get_container_client(box)
    for name in staged:
        container.get_blob_client(name).stage_block("a", b"data")
    options = {"include": ["uncommittedblobs"], "results_per_page": page_size}
    pages = [[(blob.name, blob.size) for blob in page] for page in container.list_blobs(**options).by_page()]
    assert sum(pages, []) == [(name, 4 * (name in stored)) for name in sorted({*stored, *staged})]
    assert max(map(len, pages)) <= page_size
    assert sorted(item.name for item in container.walk_blobs(**options)) == [
        "a",
        "b",
        "c&",
        "d/",
        "e/",
        "f",
        "g",
        "h",
        "z",
    ]
    assert [blob.name for blob in container.list_blobs("d/", **options)] == ["d/1", "d/2"]
    assert names(container) == stored


def test_sigterm_lets_an_upload_that_has_begun_finish(gate, store, box):
    blob = Blob(gate, box)
    blob.stage("a", b"before ")
    gate.process.child.terminate()
    wait_for(lambda: "shutting down" in gate.admin("/readyz").text)
    assert Blob(gate, box, "late").stage("a", b"data").verdict == (503, "overloaded")
    assert (blob.write({"b": b"and after"}, "a", "b").status, content(store, "x")) == (201, b"before and after")
    assert gate.process.child.wait(20) == 0


def test_an_abandoned_upload_holds_the_exit_only_for_the_drain_time(new_gate, box):
    gate = new_gate(limits={"drain_timeout": "200ms"}).start()
    Blob(gate, box).stage("a", b"data")
    assert gate.stop() == 0


def test_a_list_that_comes_again_means_the_blocks_that_the_blob_has_by_then(new_gate, store, box):
    ours, theirs = (Blob(new_gate().start(), box) for _ in range(2))
    ours.write({"0": b"old"})
    theirs.write({"0": b"newer"})
    assert (ours.commit("0").status, content(store, "x")) == (201, b"newer")
    store.delete_blob("x")
    assert code(ours.commit("0")) == (400, "InvalidBlockList")


def test_a_recorded_answer_neither_stands_for_blocks_nor_drops_them(gate, store, box):
    blob, key = Blob(gate, box), {"Idempotency-Key": "k"}
    gate.put(blob.path, b"same", key)
    assert (blob.write({"0": b"same"}, headers=key).status, blob.blocks()) == (201, [(b"0", 4)])
    blob.stage("0", b"new")
    assert gate.put(blob.path, b"same", key).headers["x-zerogate-retry"] == "answered"
    assert (blob.commit("0").status, content(store, "x")) == (201, b"new")

    source = key | {"x-ms-copy-source": f"{gate.url}/{box}/source"}
    store.upload_blob("source", b"copy")
    assert [blob.stage(id, headers=source).status for id in "10"] == [201, 201]
    assert (blob.commit("0", "1").status, content(store, "x")) == (201, b"copycopy")


def test_a_block_that_is_staged_under_another_spelling_is_not_passed_over(gate, store, box):
    (plain := Blob(gate, box, "d/x")).write({"0": b"old"})
    Blob(gate, box, "d%5Cx").stage("0", b"new")
    assert (plain.commit("0").status, content(store, "d/x")) == (201, b"new")
    Blob(gate, box, "d./x").stage("0", b"which blob?")
    assert code(plain.commit("0")) == (400, "InvalidBlockList")


def test_shadow_mode_keeps_track_of_block_calls_that_it_does_not_understand(new_gate, store, box):
    blob, future = Blob(gate := new_gate(mode="shadow").start(), box), {"x-ms-future": "1"}
    blob.write({"a": b"data"})
    assert f"<Name>{encoded('a')}</Name>" in gate.request("GET", f"{blob.path}?comp=blocklist", headers=future).text
    blob.stage("a", b"first")
    blob.stage("a", b"second", future)
    assert (blob.commit("a").status, content(store, "x")) == (201, b"second")


def test_a_list_cannot_multiply_a_kept_block_past_a_size_rule(new_gate, store, box):
    blob = Blob(new_gate(policy="permit (principal, action, resource) when { context.bytes <= 10 };").start(), box)
    blob.write({"a": bytes(10)})
    assert (blob.commit(*"aaa").verdict, blob.write({"b": bytes(10)}, *"ab").verdict) == (
        (403, "policy_denied"),
        EXECUTED,
    )
