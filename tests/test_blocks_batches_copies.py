import base64
import hashlib
import os
import random
import re
from urllib.parse import quote

import pytest
from azure.core.exceptions import HttpResponseError

from harness.azurite import ACCOUNT, OTHER_ACCOUNT
from harness.process import wait_for
from harness.service import pass_header
from helpers import EXECUTED, QUOTA_POLICY, content, names, race

SMALL_BLOCKS = {"max_single_put_size": 100_000, "max_block_size": 100_000}
NO_SECRETS = """
permit (principal, action, resource);
forbid (principal, action, resource) when { resource.name like "secret*" };
"""


def test_a_pass_for_a_file_works_however_the_sdk_splits_it(new_gate, upstream, store, box):
    gate, data = new_gate(issuer={"inline": False}).start(), os.urandom(1_000_001)
    for options in [{}, SMALL_BLOCKS, SMALL_BLOCKS | {"max_block_size": 333_333}]:
        gate.prepare(f"{box}/x", data)
        gate.sdk(**options).get_blob_client(box, "x").upload_blob(data, overwrite=True, max_concurrency=4)
    assert sum(len(r.body) for r in upstream.requests if "blocklist" not in r.target) == 3 * len(data)
    assert len({receipt["fingerprint"] for receipt in gate.receipts()}) == 1
    assert (content(store, "x"), gate.metric("staged_blocks")) == (data, 0)


def test_parallel_reordered_and_restaged_blocks_assemble(gate, store, box):
    blob, rng = gate.sdk().get_blob_client(box, "x"), random.Random(7)
    blocks = {f"{n:03}?>": rng.randbytes(rng.choice([1, 70_000, 600_000])) for n in range(12)}
    race([lambda id=id: blob.stage_block(id, b"the first try") for id in blocks])
    race([lambda id=id: blob.stage_block(id, blocks[id]) for id in blocks])
    assert {block.id: block.size for block in blob.get_block_list("all")[1]} == {
        id: len(data) for id, data in blocks.items()
    }

    order = [*rng.sample(list(blocks), 10), "000?>", "000?>"]
    blob.commit_block_list(order)
    assert content(store, "x") == b"".join(blocks[id] for id in order)
    assert [[block.id for block in blocks] for blocks in blob.get_block_list("all")] == [order, []]


def test_a_denied_block_upload_sends_nothing(new_gate, upstream, box):
    gate = new_gate(policy="permit (principal, action, resource) when { context.bytes < 500000 };").start()
    with pytest.raises(HttpResponseError, match="policy_denied"):
        gate.sdk(**SMALL_BLOCKS).get_blob_client(box, "x").upload_blob(bytes(500_000))
    assert (upstream.bytes, len(gate.receipts())) == (0, 1)


def test_a_list_needs_its_blocks_staged_for_that_blob_and_they_expire(new_gate, upstream, box):
    gate = new_gate(limits={"staged_expiry": "2s"}).start()
    x, y = (gate.sdk().get_blob_client(box, name) for name in "xy")
    x.stage_block("a", b"data")
    with pytest.raises(HttpResponseError, match="InvalidBlockList"):
        y.commit_block_list(["a"])
    wait_for(lambda: gate.metric("staged_blocks") == gate.metric("spool_bytes") == 0)
    with pytest.raises(HttpResponseError, match="InvalidBlockList"):
        x.commit_block_list(["a"])
    assert upstream.writes() == []


def test_ended_uploads_give_their_room_to_new_ones(new_gate, store, box):
    gate = new_gate(policy=NO_SECRETS, limits={"staged_blobs": 2, "spool": "1MiB"}).start()
    container = gate.sdk(**SMALL_BLOCKS).get_container_client(box)
    for n in range(3):
        container.upload_blob(str(n), bytes(400_000))
        for name, error in [(f"secret{n}", "policy_denied"), (str(n), "BlobAlreadyExists")]:
            with pytest.raises(HttpResponseError, match=error):
                container.upload_blob(name, bytes(400_000))
    assert (gate.put(f"{box}/whole", bytes(1 << 20)).verdict, names(store)) == (EXECUTED, ["0", "1", "2", "whole"])


def test_a_list_whose_answer_was_lost_can_come_again(gate, upstream, box):
    blob, headers = (
        gate.sdk().get_blob_client(box, "x"),
        pass_header(gate.prepare(f"{box}/x")) | {"Idempotency-Key": "k"},
    )
    blob.stage_block("a", b"data")
    assert len({blob.commit_block_list(["a"], headers=dict(headers))["etag"] for _ in range(2)}) == 1
    assert [request.target.split("comp=")[1][:6] for request in upstream.requests] == ["block&", "blockl"]
    with pytest.raises(HttpResponseError, match="InvalidBlockList"):
        blob.commit_block_list(["a", "b"])


def test_a_block_that_was_to_be_encrypted_is_not_committed_plain(gate, upstream, box):
    blob = gate.sdk().get_blob_client(box, "x")
    blob.stage_block("a", b"data", encryption_scope="secrets")
    with pytest.raises(HttpResponseError, match="another encryption key or scope"):
        blob.commit_block_list(["a"])
    blob.commit_block_list(["a"], encryption_scope="secrets")
    assert [request.header("x-ms-encryption-scope") for request in upstream.requests] == ["secrets"] * 2


def test_a_list_cannot_multiply_a_block_past_the_body_limit(new_gate, upstream, box):
    blob = new_gate(limits={"body": "1MiB"}).start().sdk().get_blob_client(box, "x")
    blob.stage_block("a", bytes(600_000))
    with pytest.raises(HttpResponseError, match=r"1MiB.*limits\.body"):
        blob.commit_block_list(["a", "a"])
    assert upstream.bytes == 0


def test_wrong_checksums_are_refused_and_right_ones_leave_the_fingerprint_alone(gate, upstream, box):
    md5 = base64.b64encode(hashlib.md5(b"123456789").digest()).decode()
    crc = base64.b64encode((0xAE8B14860A799888).to_bytes(8, "little")).decode()
    sums = [{"Content-MD5": md5}, {"x-ms-blob-content-md5": md5}, {"x-ms-content-crc64": crc}]
    codes = [gate.put(f"{box}/x", b"other", headers).headers["x-ms-error-code"] for headers in sums]
    assert (codes, upstream.bytes) == (["Md5Mismatch", "Md5Mismatch", "Crc64Mismatch"], 0)
    assert [gate.put(f"{box}/x", b"123456789", headers).verdict for headers in [*sums, {}]] == [EXECUTED] * 4
    assert len({receipt["fingerprint"] for receipt in gate.receipts("execute")}) == 1


def test_shadow_mode_commits_a_block_that_was_staged_around_it(new_gate, store, box):
    direct, gated = store.get_blob_client("x"), new_gate(mode="shadow").start().sdk().get_blob_client(box, "x")
    direct.stage_block("a", b"old ")
    gated.stage_block("b", b"new")
    gated.commit_block_list(["a", "b"])
    assert content(store, "x") == b"old new"


def batch(gate, scope, parts, headers=None):
    body = "".join(
        f"--b\r\nContent-Type: application/http\r\nContent-ID: {n}\r\n\r\n{part}\r\n\r\n"
        for n, part in enumerate(parts)
    )
    headers = {"content-type": "multipart/mixed; boundary=b"} | (headers or {})
    answer = gate.request("POST", f"{scope}comp=batch", f"{body}--b--".encode(), headers)
    return answer, [
        (int(status), reason)
        for status, reason in re.findall(r"HTTP/1.1 (\d+).*?x-zerogate-reason: (\w+)", answer.text, re.S)
    ]


def test_each_part_of_a_batch_is_judged_receipted_and_answered(new_gate, upstream, store, box):
    gate = new_gate(policy=NO_SECRETS).start()
    for name in ["a", "secret", "b"]:
        store.upload_blob(name, b"x")
    parts = gate.sdk().get_container_client(box).delete_blobs("a", "secret", "absent", "b", raise_on_any_failure=False)
    codes = [(part.status_code, part.headers.get("x-ms-error-code")) for part in parts]
    assert codes == [(202, None), (403, "ZeroGatePolicyDenied"), (404, "BlobNotFound"), (202, None)]
    assert (names(store), [request.method for request in upstream.requests]) == (["secret"], ["DELETE"] * 3)
    assert sorted(receipt["action"]["subject"] for receipt in gate.receipts()) == ["a", "absent", "b", "secret"]


def test_a_batch_stays_within_its_scope_its_pass_and_the_quota(new_gate, upstream, store, box):
    gate = new_gate(policy=QUOTA_POLICY, quotas=[{"key": "q", "actions": 3}], limits={"batch_parts": 4}).start()
    delete, scope = f"DELETE /{ACCOUNT}/{box}/%s HTTP/1.1".__mod__, f"{box}?restype=container&"
    strays = [
        f"DELETE /{ACCOUNT}/other/x HTTP/1.1",
        f"GET /{ACCOUNT}/{box}/x HTTP/1.1",
        f"DELETE /{ACCOUNT}/{box}?restype=container HTTP/1.1",
        delete("../x"),
    ]
    assert (batch(gate, scope, strays)[1], upstream.bytes) == ([(400, "request_unsupported")] * 4, 0)
    assert "more than 4 parts" in batch(gate, scope, [delete("a")] * 5)[0].text

    header = pass_header(gate.prepare(f"{box}/b", b"", {}, method="DELETE"))
    assert batch(gate, scope, [delete("a"), delete("b")], header)[1] == [
        (403, "action_mismatch"),
        (404, "local_commit_satisfied"),
    ]
    assert sorted(status for status, _ in batch(gate, "?", [delete(name) for name in "cdef"])[1]) == [
        403,
        403,
        404,
        404,
    ]
    assert len(upstream.requests) == 3


@pytest.fixture
def two_accounts(new_gate, azurite, box):
    """A gate for two accounts, and the second account's container."""
    archive = azurite.client(OTHER_ACCOUNT).create_container(box)

    def start(port):
        gate = new_gate(port, policy=NO_SECRETS)
        return gate.configure(accounts=[gate.account(), gate.account(OTHER_ACCOUNT)]).start()

    return start, archive


def test_a_copy_cannot_move_what_the_holder_may_not_read(two_accounts, upstream, box):
    gate = two_accounts[0](upstream.port)
    base = f"http://127.0.0.1:{gate.port}"
    sources = [
        f"{gate.url}/{box}/secret",
        f"{gate.url}/{box}/%73ecret?sig=dummy",
        f"{base}/{OTHER_ACCOUNT}/{box}/secret",
    ]
    sources.append(f"http://127.0.0.1:{upstream.port}/{OTHER_ACCOUNT}/{box}/secret")
    kinds = [
        ("", {}),
        ("", {"x-ms-requires-sync": "true"}),
        ("", {"x-ms-blob-type": "BlockBlob"}),
        ("?comp=appendblock", {}),
    ]
    kinds += [("?comp=page", {"x-ms-page-write": "update"}), ("?comp=incrementalcopy", {})]
    for source in sources:
        for query, headers in kinds:
            answer = gate.request("PUT", f"{box}/loot{query}", headers=headers | {"x-ms-copy-source": source})
            assert (answer.verdict, "forbids get_blob" in answer.text) == ((403, "policy_denied"), True)
    for source in ["https://elsewhere.test/c/b", f"{base}/unknown/{box}/b"]:
        assert gate.request("PUT", f"{box}/loot", headers={"x-ms-copy-source": source}).status == 400
    assert upstream.bytes == 0


@pytest.mark.parametrize("synchronous", [False, True])
def test_a_copy_across_accounts_works_and_shows_no_sas(two_accounts, azurite, store, box, synchronous):
    start, archive = two_accounts
    gate, name = start(azurite.port), "é b"
    archive.upload_blob(name, b"archived")
    blob = gate.sdk().get_blob_client(box, "copy")
    blob.start_copy_from_url(gate.sdk(OTHER_ACCOUNT).get_blob_client(box, name).url, requires_sync=synchronous)

    assert content(store, "copy") == b"archived"
    assert "sig=" in store.get_blob_client("copy").get_blob_properties().copy.source
    assert blob.get_blob_properties().copy.source == f"http://127.0.0.1:{gate.port}/{OTHER_ACCOUNT}/{box}/{quote(name)}"
    assert "sig=" not in gate.request("GET", f"{box}?restype=container&comp=list&include=copy").text
    assert gate.receipts()[0]["action"]["metadata"]["source"]["account"] == OTHER_ACCOUNT
