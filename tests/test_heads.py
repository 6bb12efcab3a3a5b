"""A head that is too large is refused as that, and the refusal reaches the client."""

import pytest

from helpers import EXECUTED, connect, content, put_head, raw, read_answer


@pytest.mark.parametrize(
    ("head", "quoted"),
    [
        (put_head("box/x", f"x-long: {'x' * (2 << 20)}"), "limits.headers"),
        (put_head(f"box/{'x' * (2 << 20)}"), "limits.headers"),
        (put_head("box/a b", f"x-long: {'x' * (2 << 20)}"), "limits.headers"),
        (put_head("box/x", *[f"x-{n}: v" for n in range(300)]), "256 headers"),
        (put_head("box/x", f"x-long: {'x' * 70_000}")[:-4], "limits.headers"),
        (b"\r\n" * 40_000, "limits.headers"),
    ],
    ids=["header", "target", "raw space", "count", "no end", "blank lines"],
)
def test_a_head_over_a_limit_gets_431(gate, upstream, head, quoted):
    with connect(gate, head) as connection:
        answer = read_answer(connection)
        assert (answer.verdict, quoted in answer.text) == ((431, "request_unsupported"), True), answer.text
        assert (connection.recv(1), upstream.bytes) == (b"", 0)


@pytest.mark.parametrize("limit", [1000, 4096, 8192, 65536])
def test_the_limit_is_exact_and_leaves_the_body_alone(new_gate, store, box, limit):
    gate, body = new_gate(limits={"headers": limit}).start(), bytes(range(256)) * 400

    def put(size):
        fields = [f"Content-Length: {len(body)}", "User-Agent: "]
        padding = "x" * (size - len(put_head(f"{box}/x", *fields)))
        return raw(gate, put_head(f"{box}/x", fields[0], fields[1] + padding) + body)

    assert (put(limit).verdict, content(store, "x"), put(limit + 1).status) == (EXECUTED, body, 431)


def test_a_raw_space_is_escaped_and_what_is_not_http_is_refused_at_once(gate, store, box):
    assert raw(gate, put_head(f"{box}/a b", "Content-Length: 1") + b"x").verdict == EXECUTED
    assert (content(store, "a b"), raw(gate, b"\x16\x03\x01\x02\x00").status) == (b"x", 400)


def test_a_large_head_cannot_keep_its_place_by_stalling(gate):
    answer = raw(gate, put_head("box/x", f"x-long: {'x' * 20_000}")[:-4])
    assert (answer.status, "large headers" in answer.text) == (408, True)
