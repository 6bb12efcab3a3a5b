"""What can be refused without its content is refused before that is stored or hashed."""

import hashlib

import pytest

from helpers import EXECUTED, connect, content, operate, put_head, read_answer

DENIED = (403, "policy_denied")
LARGE = bytes(300_000)


def stage(gate, path, data=b"data"):
    return gate.request("PUT", f"{path}?comp=block&blockid=YQ==", data)


def commit(gate, path, times=1, headers=None):
    return gate.request(
        "PUT", f"{path}?comp=blocklist", b"<BlockList>" + b"<Latest>YQ==</Latest>" * times + b"</BlockList>", headers
    )


def test_no_block_is_staged_for_a_denied_place_or_while_everything_is_stopped(deploy, box):
    gate, issuer = deploy(
        f'permit (principal, action, resource) when {{ resource.container == "{box}" && context.bytes > 0 }};'
    )
    refused = stage(gate, "other/x", bytes(8 << 20))
    assert (refused.verdict, gate.metric("spool_bytes"), gate.receipts()[0]["receipt"]) == (DENIED, 0, refused.receipt)
    assert stage(gate, f"{box}/x").status == 201
    operate(gate, issuer, "revoke", "--all")
    assert [stage(gate, f"{box}/{name}").verdict for name in "xy"] == [(403, "pass_revoked")] * 2
    assert (gate.metric("staged_blocks"), "3 receipts" in gate.verify()) == (1, True)


@pytest.mark.parametrize(
    "policy",
    [
        'permit (principal, action, resource) when { context.sha256 == "DIGEST" };',
        "permit (principal, action, resource) unless { !(context.may_replace == false) || context.bytes < 5 };",
        "permit (principal, action, resource);"
        'forbid (principal, action, resource) unless { context.headers.hasTag("if-none-match") };',
        'permit (principal, action, resource) when { if context.bytes > 5 then resource.name == "x" else false };',
    ],
)
def test_what_policy_could_permit_is_never_refused_early(new_gate, store, box, policy):
    gate = new_gate(policy=policy.replace("DIGEST", hashlib.sha256(LARGE).hexdigest())).start()
    assert (stage(gate, f"{box}/x", LARGE).status, commit(gate, f"{box}/x", 1, {"if-none-match": "*"}).verdict) == (
        201,
        EXECUTED,
    )
    store.delete_blob("x")
    assert (gate.put(f"{box}/x", LARGE, {"if-none-match": "*"}).verdict, content(store, "x")) == (EXECUTED, LARGE)


def test_a_list_or_a_body_that_is_too_large_for_policy_is_not_hashed(new_gate, upstream, box):
    gate = new_gate(policy="permit (principal, action, resource) when { context.bytes <= 1048576 };").start()
    stage(gate, f"{box}/x", bytes(1 << 20))
    assert [commit(gate, f"{box}/x", 5000, headers).verdict for headers in [{}, {"x-zerogate-pass": "bogus"}]] == [
        DENIED
    ] * 2
    with connect(gate, put_head(f"{box}/x", f"Content-Length: {1 << 30}", "Expect: 100-continue")) as connection:
        assert read_answer(connection).verdict == DENIED
    bodies = [receipt["action"]["metadata"] for receipt in gate.receipts()]
    assert [(body["body_bytes"], body["body_sha256"]) for body in bodies] == [(5000 << 20, "")] * 2 + [(1 << 30, "")]
    assert upstream.bytes == 0


def test_a_keyed_retry_of_a_large_write_is_answered_though_policy_now_denies_it(new_gate, upstream, box):
    gate, body = new_gate().start(), b"x" * (3 << 20)
    first = gate.put(f"{box}/x", body, {"Idempotency-Key": "one"})
    gate.stop()
    gate.write_policy('permit (principal, action in Action::"read", resource);')
    again = gate.start().put(f"{box}/x", body, {"Idempotency-Key": "one"})
    assert (again.status, again.receipt) == (201, first.receipt)
    assert gate.put(f"{box}/x", body, {"Idempotency-Key": "two"}).verdict == (403, "policy_denied")
    assert len(upstream.writes()) == 1


def test_shadow_mode_forwards_a_large_write_whose_key_is_repeated(new_gate, upstream, box):
    gate, body = new_gate(mode="shadow").start(), b"x" * (3 << 20)
    assert gate.put(f"{box}/x", body, {"Idempotency-Key": "one", "idempotency-key": "two"}).status == 201
    assert len(upstream.writes()) == 1
