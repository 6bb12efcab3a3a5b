"""HTTP as clients speak it, and the bound on everything."""

import gzip
import hashlib
import json
import os
import socket
import threading
from functools import partial
from pathlib import Path

import pytest
from azure.core.exceptions import HttpResponseError

from harness.azurite import ACCOUNT
from harness.process import wait_for
from harness.recorder import raw_response
from harness.service import pass_header
from helpers import EXECUTED, connect, content, in_background, put_head, race, raw, read_answer, small_disk


def test_expect_continue(gate, store, box):
    with connect(gate, put_head(f"{box}/x", "Content-Length: 4", "Expect: 100-continue")) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 100 Continue\r\n")
        connection.sendall(b"data")
        assert (read_answer(connection).verdict, content(store, "x")) == (EXECUTED, b"data")


def test_a_chunked_body_has_the_fingerprint_of_a_plain_one(gate, upstream, box):
    data = os.urandom(700_000)
    chunks = b"".join(
        b"%x;ext=1\r\n%s\r\n" % (len(part), part) for part in [data[:1], data[1:300_000], data[300_000:], b""]
    )
    assert raw(gate, put_head(f"{box}/x", "Transfer-Encoding: chunked") + chunks).verdict == EXECUTED
    gate.put(f"{box}/x", data)
    assert [(r.body, r.header("content-length")) for r in upstream.requests] == [(data, "700000")] * 2
    assert len({receipt["fingerprint"] for receipt in gate.receipts()}) == 1


def test_one_connection_serves_heads_errors_and_refusals(new_gate, box):
    gate = new_gate(policy='permit (principal, action, resource) unless { resource.name == "no" };').start()
    steps = [
        ("PUT", "x", 201),
        ("HEAD", "x", 200),
        ("HEAD", "absent", 404),
        ("HEAD", "no", 403),
        ("PUT", "no", 403),
        ("PUT", "x?bad=1", 400),
        ("GET", "x", 200),
    ]
    with connect(gate) as connection:
        for method, name, status in steps:
            request = put_head(f"{box}/{name}", "Content-Length: 4") + b"data"
            connection.sendall(
                request
                if method == "PUT"
                else f"{method} /{ACCOUNT}/{box}/{name} HTTP/1.1\r\nHost: gate\r\n\r\n".encode()
            )
            answer = read_answer(connection, method)
            assert answer.status == status
            assert status != 200 or answer.headers["content-length"] == "4"
    assert answer.body == b"data"


def test_metadata_keeps_its_case_and_encoded_content_stays_encoded(gate, upstream, box):
    packed = gzip.compress(b"text" * 100)
    headers = {
        "X-Ms-Meta-CamelCase": "v",
        "x-ms-meta-empty": "",
        "x-ms-blob-cache-control": "",
        "Content-Encoding": "gzip",
    }
    assert gate.put(f"{box}/x", packed, headers).verdict == EXECUTED
    sent = upstream.requests[0]
    assert {("x-ms-meta-CamelCase", "v"), ("x-ms-meta-empty", ""), ("x-ms-blob-content-encoding", "gzip")} <= set(
        sent.headers
    )
    answer = gate.request("GET", f"{box}/x", headers={"Accept-Encoding": "identity"})
    assert (sent.body, answer.body, answer.headers["content-encoding"]) == (packed, packed, "gzip")
    assert "x-ms-meta-CamelCase" in answer.headers.keys()  # noqa: SIM118


@pytest.mark.parametrize(
    "framing",
    [
        ["Content-Length: 14", "Transfer-Encoding: chunked"],
        ["Content-Length: 14", "Content-Length: 4"],
        ["Content-Length: 14", "Content-Length: 14"],
        ["Content-Length: 14, 14"],
        ["Content-Length: +14"],
        ["Content-Length : 14"],
        ["Transfer-Encoding: gzip, chunked"],
        ["Transfer-Encoding: identity"],
        ["Content-Length: 14", "Host: another"],
    ],
    ids=" ".join,
)
def test_ambiguous_framing_is_refused_and_the_connection_closed(gate, upstream, box, framing):
    with connect(gate, put_head(f"{box}/x", *framing) + b"4\r\ndata\r\n0\r\n\r\n") as connection:
        assert (read_answer(connection).verdict, connection.recv(1), upstream.bytes) == (
            (400, "request_unsupported"),
            b"",
            0,
        )


def test_a_download_that_breaks_off_does_not_look_complete(gate, upstream, box):
    upstream.answer_reads = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\ndata\r\n"
    with connect(gate, f"GET /{ACCOUNT}/{box}/x HTTP/1.1\r\nHost: gate\r\n\r\n".encode()) as connection:
        received = b""
        while b"data" not in received:
            received += connection.recv(4096)
        upstream.close_connections()
        assert (received + connection.makefile("rb").read()).endswith(b"4\r\ndata\r\n")


def test_the_default_body_limit_is_refused_from_the_length_alone(gate, box):
    answer = raw(gate, put_head(f"{box}/x", f"Content-Length: {5000 * 2**20 + 1}", "Expect: 100-continue"))
    assert (answer.verdict, "5000MiB" in answer.text, "limits.body" in answer.text) == (
        (413, "request_unsupported"),
        True,
        True,
    )


def test_what_the_head_shows_to_be_wrong_is_refused_before_the_body(gate, upstream, box):
    huge = ["Content-Length: 4000000000", "Expect: 100-continue"]
    assert "dot segment" in raw(gate, put_head(f"{box}/a/../b", *huge)).headers["x-zerogate-detail"]
    assert raw(gate, put_head(f"{box}/x?comp=blocklist", *huge).replace(b"x-ms-blob-type", b"x")).status == 413
    assert raw(gate, put_head(f"{box}/x")).status == 411
    assert [gate.put(f"{box}/x", headers={name: ""}).status for name in ["If-Match", "x-ms-copy-source"]] == [400, 400]
    assert upstream.bytes == 0


def test_size_limits_are_quoted(new_gate, upstream, box):
    gate = new_gate(limits={"body": "1MiB", "headers": "8KiB", "pass": "3KiB", "pass_depth": 7}).start()
    signed = gate.prepare(f"{box}/x")
    chunked = put_head(f"{box}/x", "Transfer-Encoding: chunked") + b"100001\r\n" + bytes(0x100001) + b"\r\n0\r\n\r\n"
    refusals = [
        (gate.put(f"{box}/x", bytes(20 << 20)), 413, "1MiB (1048576 bytes) (limits.body)"),
        (raw(gate, chunked), 413, "limits.body"),
        (gate.put(f"{box}/x", headers={"x-long": "x" * 8192}), 431, "8KiB (8192 bytes) (limits.headers)"),
        (gate.put(f"{box}/x", headers=pass_header(signed | {"x": "x" * 1000})), 403, "3KiB (3072 bytes) (limits.pass)"),
        (gate.put(f"{box}/x", headers=pass_header({"pass": json.loads("[" * 7 + "]" * 7)})), 403, "limit of 7"),
    ]
    for answer, status, quoted in refusals:
        assert (answer.status, quoted in answer.text) == (status, True), answer.text
    assert upstream.bytes == 0
    assert (gate.put(f"{box}/x", data := os.urandom(1 << 20)).verdict, upstream.requests[0].body) == (EXECUTED, data)


def spool_files(gate):
    """The spool's files have no name, so they show only among the gate's descriptors."""
    links = [os.path.realpath(fd) for fd in Path(f"/proc/{gate.process.child.pid}/fd").iterdir()]
    return [link for link in links if "/spool/" in link]


def test_the_spool_is_bounded_and_leaves_nothing_after_a_crash(new_gate, box):
    gate = new_gate(limits={"spool": "3MiB", "memory": "1KiB"}).start()
    with connect(gate, put_head(f"{box}/x", "Content-Length: 2000000") + bytes(1_000_000)):
        wait_for(lambda: spool_files(gate))
        full = gate.put(f"{box}/y", bytes(2_000_000))
        assert (full.verdict, "3MiB (3145728 bytes) (limits.spool)" in full.text) == ((503, "overloaded"), True)
        # More than the memory budget goes to disk, and still arrives.
        with connect(gate, put_head(f"{box}/z", "Content-Length: 2000") + bytes(1999)) as small:
            wait_for(lambda: len(spool_files(gate)) == 2)
            small.sendall(b"x")
            assert read_answer(small).verdict == EXECUTED
        gate.kill()
    assert list((gate.state / "spool").iterdir()) == []


def test_a_full_spool_disk_refuses_cleanly(new_gate, upstream, tmp_path, box):
    gate = new_gate(limits={"spool_dir": tmp_path / "spool"})
    gate.start(wrapper=small_disk(tmp_path / "spool", "2m"))
    full = gate.put(f"{box}/x", bytes(5 << 20))
    assert (full.verdict, "spool disk" in full.text, upstream.bytes) == ((503, "overloaded"), True, 0)
    wait_for(lambda: not spool_files(gate))
    assert (gate.put(f"{box}/x", data := os.urandom(1 << 20)).verdict, upstream.requests[0].body) == (EXECUTED, data)


def test_large_uploads_side_by_side_each_arrive_as_they_were_hashed(gate, upstream, box):
    bodies = {f"{box}/{number}": os.urandom((4 << 20) + number * 70_001) for number in range(7)}
    assert {answer.verdict for answer in race([partial(gate.put, *each) for each in bodies.items()])} == {EXECUTED}
    sent = sorted(hashlib.sha256(body).hexdigest() for body in bodies.values())
    assert sorted(hashlib.sha256(request.body).hexdigest() for request in upstream.requests) == sent
    assert sorted(receipt["action"]["metadata"]["body_sha256"] for receipt in gate.receipts()) == sent


@pytest.mark.parametrize(("limit", "second"), [("staged_blobs", ("y", "a")), ("staged_blocks", ("x", "b"))])
def test_staging_is_bounded(new_gate, box, limit, second):
    container = new_gate(limits={limit: 1}).start().sdk().get_container_client(box)
    container.get_blob_client("x").stage_block("a", b"data")
    with pytest.raises(HttpResponseError, match=rf"limit of 1 .*limits\.{limit}"):
        container.get_blob_client(second[0]).stage_block(second[1], b"data")


def test_slow_and_idle_clients_are_cut_off(new_gate, upstream, box):
    gate = new_gate(limits={"idle_timeout": "500ms", "client_timeout": "500ms", "min_upload_rate": "1MiB"}).start()
    assert "500ms (limits.idle_timeout)" in raw(gate, b"PUT /slow HTTP/1.1\r\nHos").text
    stalled = raw(gate, put_head(f"{box}/x", "Content-Length: 9") + b"x")
    assert (stalled.status, "500ms (limits.client_timeout)" in stalled.text) == (408, True)

    with connect(gate, put_head(f"{box}/x", "Content-Length: 100000")) as dripping:
        answer = in_background(lambda: read_answer(dripping))
        wait_for(lambda: dripping.sendall(b"x") or answer.done())
        assert "limits.min_upload_rate" in answer.result().text
    assert upstream.bytes == 0
    with connect(gate, put_head(f"{box}/x", "Content-Length: 0")) as idle:
        assert (read_answer(idle).verdict, idle.recv(1)) == (EXECUTED, b"")


def test_requests_in_flight_and_connections_are_bounded(new_gate, upstream, box):
    gate = new_gate(limits={"in_flight": 1, "connections": 3}).start()
    fault = upstream.fail(hold=threading.Event())
    held = in_background(lambda: gate.put(f"{box}/x"))
    assert fault.reached.wait(30)
    with connect(gate, put_head(f"{box}/y", "Content-Length: 0")) as second, connect(gate):
        refused = read_answer(second)
        assert (refused.verdict, "limit of 1 requests in flight" in refused.text) == ((503, "overloaded"), True)
        assert "limit of 3 connections" in gate.put(f"{box}/y").text
    fault.hold.set()
    assert (held.result().verdict, len(upstream.requests)) == (EXECUTED, 1)


def test_an_answer_that_comes_before_the_body_is_sent_still_reaches_the_client(new_gate, box):
    answer = raw_response(409, {"x-ms-error-code": "BlobAlreadyExists"})
    with socket.create_server(("127.0.0.1", 0)) as server:
        gate = new_gate(server.getsockname()[1]).start()
        writing = in_background(lambda: gate.put(f"{box}/x", bytes(30 << 20)))
        with server.accept()[0] as connection:
            connection.recv(1000)
            connection.sendall(answer)
    assert (writing.result().status, writing.result().headers["x-zerogate-outcome"]) == (409, "rejected")
