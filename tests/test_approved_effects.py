"""What an approver saw is what happens."""

import re

import pytest

from harness.azurite import ACCOUNT
from harness.process import wait_for
from harness.recorder import raw_response
from harness.service import ALLOW_ALL, pass_header
from helpers import connect, content, in_background, names


def reviewed(action):
    return f'{ALLOW_ALL} @review("look") permit (principal, action in Action::"{action}", resource);'


def approve(issuer, answer):
    assert answer.verdict == (403, "approval_required")
    issuer.cli("reviews", "approve", answer.headers["x-zerogate-review"])


COPIES = {
    "copy_blob": ("", {}),
    "copy_blob_from_url": ("", {"x-ms-requires-sync": "true"}),
    "put_blob_from_url": ("", {"x-ms-blob-type": "BlockBlob"}),
    "put_block_from_url": ("?comp=block&blockid=YQ==", {}),
    "append_block_from_url": ("?comp=appendblock", {}),
    "put_page_from_url": ("?comp=page", {"x-ms-page-write": "update"}),
}


def test_an_approval_binds_the_version_of_the_source_for_every_kind_of_copy(deploy, upstream, store, box):
    gate, issuer = deploy(reviewed("write"))
    for operation, (query, headers) in COPIES.items():

        def copy(query=query, headers=headers):
            return gate.request(
                "PUT", f"{box}/public{query}", headers=headers | {"x-ms-copy-source": f"{gate.url}/{box}/draft"}
            )

        store.upload_blob("draft", b"harmless", overwrite=True)
        approve(issuer, copy())
        etag = store.get_blob_client("draft").upload_blob(b"swapped", overwrite=True)["etag"]
        upstream.requests.clear()
        again = copy()
        assert upstream.writes() == [], operation
        assert (
            f"{etag.strip(chr(34))}, of 7 B" in issuer.cli("reviews", "show", again.headers["x-zerogate-review"]).stdout
        )
        approve(issuer, again)
        assert copy().reason == "local_commit_satisfied"
        assert [request.header("x-ms-source-if-match") for request in upstream.writes()] == [etag], operation


def test_a_stock_sdks_approved_copy_works_and_one_that_needs_nobody_binds_no_version(new_gate, upstream, store, box):
    policy = reviewed("write").removesuffix(";") + ' when { resource.name == "public" };'
    gate = new_gate(policy=policy, review={"hold": "30s"}).start()
    store.upload_blob("draft", b"harmless")
    container = gate.sdk().get_container_client(box)
    container.get_blob_client("private").start_copy_from_url(f"{gate.url}/{box}/draft")
    assert (len(upstream.requests), "source_state" in gate.receipts()[0]["action"]["metadata"]) == (1, False)
    copying = in_background(lambda: container.get_blob_client("public").start_copy_from_url(f"{gate.url}/{box}/draft"))
    gate.cli("reviews", "approve", wait_for(lambda: gate.cli_json("reviews", "list"))[0]["id"])
    assert (copying.result()["copy_status"], content(store, "public")) == ("success", b"harmless")


@pytest.mark.parametrize("condition", ["*", '"*"', "*,", '*, "x"'])
def test_a_source_that_is_swapped_while_the_request_is_held_is_not_copied(new_gate, store, box, condition):
    gate = new_gate(policy=reviewed("write"), review={"hold": "30s"}).start()
    store.upload_blob("draft", b"harmless")
    source = {"x-ms-copy-source": f"{gate.url}/{box}/draft", "x-ms-source-if-match": condition}
    copying = in_background(lambda: gate.request("PUT", f"{box}/public", headers=source))
    review = wait_for(lambda: gate.cli_json("reviews", "list"))[0]["id"]
    store.upload_blob("draft", b"swapped", overwrite=True)
    gate.cli("reviews", "approve", review)
    assert (copying.result().status, names(store)) == (412, ["draft"])


@pytest.mark.parametrize("carried", [False, True], ids=["prepared", "in a header"])
def test_a_pass_that_was_approved_ahead_is_for_that_version_too(new_gate, store, box, carried):
    gate = new_gate(policy=reviewed("write"), issuer={"inline": False}).start()
    source = {"x-ms-copy-source": f"{gate.url}/{box}/draft"}
    for name, swap, status in [("first", False, 202), ("second", True, 403)]:
        store.upload_blob("draft", b"harmless", overwrite=True)
        approve(gate, gate.ask_for_pass(f"{box}/{name}", b"", source))
        header = pass_header(gate.prepare(f"{box}/{name}", b"", source))
        if swap:
            store.upload_blob("draft", b"swapped", overwrite=True)
        assert gate.request("PUT", f"{box}/{name}", headers=source | (header if carried else {})).status == status
    assert names(store) == ["draft", "first"]


def test_an_approved_list_of_copied_blocks_does_not_cover_other_bytes(new_gate, store, box):
    gate = new_gate(policy=reviewed("put_block_list")).start()

    def copy_in_blocks(data):
        store.upload_blob("draft", data, overwrite=True)
        gate.request("PUT", f"{box}/x?comp=block&blockid=YQ==", headers={"x-ms-copy-source": f"{gate.url}/{box}/draft"})
        return gate.request("PUT", f"{box}/x?comp=blocklist", b"<BlockList><Latest>YQ==</Latest></BlockList>")

    approve(gate, copy_in_blocks(b"good"))
    assert (copy_in_blocks(b"evil").verdict, names(store)) == ((403, "approval_required"), ["draft"])


def batch_of_deletes(box, count):
    parts = "".join(f"--b\r\nContent-ID: {n}\r\n\r\nDELETE /{box}/{n} HTTP/1.1\r\n\r\n" for n in range(count))
    return f"/{ACCOUNT}/{box}?restype=container&comp=batch", f"{parts}--b--".encode()


def test_no_part_of_a_batch_uses_an_approval_after_its_caller_has_hung_up(new_gate, upstream, box):
    gate, (target, body) = new_gate(policy=reviewed("delete"), review={"hold": "1m"}).start(), batch_of_deletes(box, 9)
    # The ninth part is approved already, and gets its turn only when one of the eight has given up.
    with connect(gate, f"DELETE /{ACCOUNT}/{box}/8 HTTP/1.1\r\nHost: gate\r\n\r\n".encode()):
        last = wait_for(lambda: gate.cli_json("reviews", "list"))[0]["id"]
    wait_for(gate.receipts)
    gate.cli("reviews", "approve", last)
    head = f"POST {target} HTTP/1.1\r\nHost: gate\r\nContent-Length: {len(body)}\r\n"
    head += "Content-Type: multipart/mixed; boundary=b\r\n\r\n"
    with connect(gate, head.encode() + body):
        wait_for(lambda: len(gate.cli_json("reviews", "list")) == 8)
    for review in gate.cli_json("reviews", "list"):
        gate.cli("reviews", "approve", review["id"])
    wait_for(lambda: len(gate.receipts()) == 10)
    assert (upstream.bytes, gate.receipts("execute")) == (0, [])


def test_nor_does_it_use_an_approved_pass_that_was_prepared(new_gate, upstream, box):
    gate, (target, body) = new_gate(policy=reviewed("delete"), review={"hold": "1m"}).start(), batch_of_deletes(box, 9)
    preparing = in_background(lambda: gate.ask_for_pass(f"{box}/8", b"", {}, method="DELETE"))
    gate.cli("reviews", "approve", wait_for(lambda: gate.cli_json("reviews", "list"))[0]["id"])
    assert preparing.result().status == 201
    head = f"POST {target} HTTP/1.1\r\nHost: gate\r\nContent-Length: {len(body)}\r\n"
    head += "Content-Type: multipart/mixed; boundary=b\r\n\r\n"
    with connect(gate, head.encode() + body):
        wait_for(lambda: len(gate.cli_json("reviews", "list")) == 8)
    wait_for(lambda: len(gate.receipts()) == 9)
    assert (upstream.bytes, gate.receipts("execute")) == (0, [])


def test_a_keyed_retry_of_an_approved_copy_is_answered_whatever_became_of_its_source(new_gate, upstream, store, box):
    gate = new_gate(policy=reviewed("write")).start()
    store.upload_blob("draft", b"first")

    def copy():
        headers = {"x-ms-copy-source": f"{gate.url}/{box}/draft", "Idempotency-Key": "move-1"}
        return gate.request("PUT", f"{box}/public", headers=headers)

    approve(gate, copy())
    answers = [copy()]
    store.upload_blob("draft", b"second", overwrite=True)
    answers.append(copy())
    store.delete_blob("draft")
    answers.append(copy())
    assert {(answer.status, answer.receipt) for answer in answers} == {(202, 2)}
    assert (len(upstream.writes()), content(store, "public")) == (1, b"first")


@pytest.mark.parametrize("key", [{}, {"Idempotency-Key": "move-1"}], ids=["stock", "keyed"])
def test_the_retry_of_an_approved_copy_in_doubt_does_not_copy_a_swapped_source(new_gate, upstream, store, box, key):
    gate = new_gate(policy=reviewed("write")).start()
    store.upload_blob("draft", b"harmless")

    def copy():
        headers = {"x-ms-copy-source": f"{gate.url}/{box}/draft", "x-ms-requires-sync": "true"}
        return gate.request("PUT", f"{box}/public", headers=headers | key)

    approve(gate, copy())
    upstream.fail(store=False, answer=raw_response(503))
    assert copy().headers["x-zerogate-outcome"] == "outcome_pending"
    store.upload_blob("draft", b"swapped", overwrite=True)
    assert (copy().status, len(upstream.writes()), names(store)) == (403, 1, ["draft"])


def test_a_look_at_a_missing_source_leaves_a_receipt(new_gate, box):
    gate = new_gate(policy=reviewed("write")).start()
    answer = gate.request("PUT", f"{box}/public", headers={"x-ms-copy-source": f"{gate.url}/{box}/missing"})
    assert (answer.status, answer.headers["x-ms-error-code"]) == (404, "CannotVerifyCopySource")
    assert ["404 for the source" in receipt["detail"] for receipt in gate.receipts()] == [True]


def test_the_parts_of_a_batch_share_one_hold(new_gate, box):
    gate = new_gate(policy=reviewed("delete"), review={"hold": "3s", "per_agent": 256}).start()
    # If each eight parts had a hold of their own, this would outlast the connection's minute.
    answer = gate.request("POST", *batch_of_deletes(box, 256), {"content-type": "multipart/mixed; boundary=b"})
    assert len(re.findall("x-zerogate-reason: approval_required", answer.text)) == 256
