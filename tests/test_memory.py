"""The gate's peak memory under a burst of each kind of request, with the default budgets.

`pytest -s` prints the figures.
"""

import base64
import json
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness.azurite import ACCOUNT
from harness.process import wait_for
from harness.stub import Stub
from helpers import EXECUTED, connect, in_background, put_head, raw, read_answer
from test_gateway import cluster, gateway  # noqa: F401

MIB = 1 << 20


@pytest.fixture
def upstream():
    stub = Stub()
    yield stub
    stub.stop()


@pytest.fixture
def gate(new_gate):
    """The waits are long, so that a busy machine changes no answer."""
    waits = ["memory_wait", "client_timeout", "upstream_timeout"]
    return new_gate(limits=dict.fromkeys(waits, "5m"), ledger={"lock_timeout": "1m"}).start()


def proc(gate, name):
    return Path(f"/proc/{gate.process.child.pid}/{name}").read_text()


def peak(gate):
    return int(re.findall(r"VmHWM:\s+(\d+)", proc(gate, "status"))[0]) // 1024


def settle(gate):
    """Waits until the gate has done all that it can."""

    def ticks():
        return sum(map(int, proc(gate, "stat").split()[13:15]))

    def is_idle():
        before = ticks()
        time.sleep(0.2)
        return ticks() - before <= 1

    wait_for(is_idle, "the gate to rest", 240)


def request(method, target, body=b"", *headers):
    path = target if target.startswith("/") else f"/{ACCOUNT}/{target}"
    lines = "".join(f"{header}\r\n" for header in [f"Content-Length: {len(body)}", *headers])
    return f"{method} {path} HTTP/1.1\r\nHost: gate\r\n{lines}\r\n".encode(), body


def burst(gate, upstream, requests, *, within):
    """Lets the requests pile up against the upstream, and then their answers against their clients.

    The gate may grow by `within` MiB. Returns the answers.
    """
    idle, sent, reading = peak(gate), threading.Semaphore(0), threading.Event()

    def client(parts):
        with connect(gate) as connection:
            connection.settimeout(240)
            try:
                for part in parts:
                    connection.sendall(part)
            finally:
                sent.release()
            reading.wait(240)
            return read_answer(connection)

    upstream.open.clear()
    with ThreadPoolExecutor(len(requests)) as pool:
        answers = pool.map(client, requests)
        assert all(sent.acquire(timeout=240) for _ in requests)
        settle(gate)
        upstream.open.set()
        settle(gate)
        reading.set()
    check_growth(gate, idle, within)
    return list(answers)


def check_growth(gate, idle, within):
    print(f" {idle} MiB to {peak(gate)} MiB")
    assert peak(gate) - idle <= within


def statuses(answers):
    return Counter(answer.status for answer in answers)


def block_id(number, length=3):
    return base64.b64encode(b"%0*d" % (length, number)).decode()


def stage(gate, name, *numbers):
    for number in numbers:
        assert gate.request("PUT", f"box/{name}?comp=block&blockid={block_id(number)}", b"data").status == 201


def commit(name, ids):
    entries = "".join(f"<Latest>{id}</Latest>" for id in ids)
    return request("PUT", f"box/{name}?comp=blocklist", f"<BlockList>{entries}</BlockList>".encode())


def batch(padding, *headers, part_header="x-ms-date: now"):
    part = f"\r\n--b\r\n\r\nDELETE /{ACCOUNT}/box/x HTTP/1.1\r\n{part_header}\r\n\r\n--b--".encode()
    return request("POST", "?comp=batch", bytes(padding) + part, "Content-Type: multipart/mixed; boundary=b", *headers)


def test_batches(gate, upstream):
    answers = burst(gate, upstream, [batch(4 * MIB - 200)] * 100, within=90)
    assert Counter((answer.status, "HTTP/1.1 202" in answer.text) for answer in answers) == {(202, True): 100}


def test_a_part_of_a_batch_has_the_limit_of_any_head(gate):
    answer = raw(gate, b"".join(batch(0, part_header=f"x-ms-lease-id: {'x' * 70_000}")))
    assert (answer.status, "HTTP/1.1 431" in answer.text) == (202, True)


def test_block_lists(gate, upstream):
    for n in range(4):
        stage(gate, n, 0)
    lists = [commit(n, [block_id(0)] * 50_000) for n in range(4)]
    assert statuses(burst(gate, upstream, lists, within=45)) == {201: 4}


def test_commits_share_their_connections(gate, upstream):
    for n in range(16):
        stage(gate, n, *range(8))
    upstream.open.clear()
    commits = [in_background(lambda n=n: raw(gate, b"".join(commit(n, map(block_id, range(8)))))) for n in range(16)]
    wait_for(lambda: len({line.split(b"?")[0] for line in list(upstream.held)}) == 16)
    settle(gate)
    assert 16 < len(upstream.held) <= 16 + 56
    upstream.open.set()
    assert {commit.result().verdict for commit in commits} == {EXECUTED}


def test_stored_block_lists(gate, upstream):
    blocks = "".join(f"<Block><Name>{block_id(n, 64)}</Name><Size>1</Size></Block>" for n in range(15_000))
    upstream.document = f"<BlockList><CommittedBlocks>{blocks}</CommittedBlocks></BlockList>".encode()
    appends = [commit(n, [block_id(7, 64)]) for n in range(2)]
    answers = burst(gate, upstream, [request("GET", "box/x?comp=blocklist")] * 8 + appends, within=32)
    assert (statuses(answers), all(blocks in answer.text for answer in answers[:8])) == ({200: 8, 201: 2}, True)


def test_listings_with_staged_blobs(gate, upstream):
    stage(gate, "staged", 0)
    blobs = "".join(f"<Blob><Name>{n:04}</Name><Metadata><a>{'x' * 8000}</a></Metadata></Blob>" for n in range(1000))
    upstream.document = f"<EnumerationResults><Blobs>{blobs}</Blobs><NextMarker/></EnumerationResults>".encode()
    listing = request("GET", "box?restype=container&comp=list&include=uncommittedblobs,metadata")
    answers = burst(gate, upstream, [listing] * 4, within=50)
    assert all(f"{blobs}<Blob><Name>staged<" in answer.text for answer in answers)


def test_requests_for_passes(gate, upstream):
    intent = {"method": "GET", "url": f"/{ACCOUNT}/box/x", "headers": {f"x-{n}": "" for n in range(8000)}}
    answers = burst(
        gate, upstream, [request("POST", "/_zerogate/v1/passes", json.dumps(intent).encode())] * 50, within=55
    )
    assert all(answer.status < 500 for answer in answers)


@pytest.mark.parametrize("size", [200_000, 700_000])
def test_uploads(gate, upstream, size):
    body = bytes(size)
    uploads = [(put_head(f"box/{n}", f"Content-Length: {size}"), body) for n in range(250)]
    assert statuses(burst(gate, upstream, uploads, within=90)) == {201: 250}


def test_downloads(gate, upstream):
    upstream.document = bytes(MIB)
    answers = burst(gate, upstream, [request("GET", f"box/{n}") for n in range(250)], within=50)
    assert all(answer.body == upstream.document for answer in answers)


def test_large_heads_in_flight(gate, upstream):
    uploads = [[put_head(f"box/{n}", "Content-Length: 0", f"x-ms-meta-a: {'x' * 60_000}")] for n in range(250)]
    assert statuses(burst(gate, upstream, uploads, within=50)) == {201: 250}


@pytest.mark.parametrize(("count", "size"), [(1000, 60_000), (200, 900_000)])
def test_heads_that_never_end(gate, count, size):
    idle, head = peak(gate), put_head("box/x", f"x-long: {'x' * size}")[:-4]
    connections = [connect(gate, head) for _ in range(count)]
    settle(gate)
    assert gate.put("box/small").verdict == EXECUTED
    for connection in connections:
        connection.close()
    check_growth(gate, idle, 50)


def test_one_agent_waits_for_memory_while_another_has_its_share(gateway, cluster, upstream):  # noqa: F811
    gate = gateway(limits={"working_memory": "2MiB", "memory_wait": "1s"}).start()

    def send(agent):
        return raw(gate, b"".join(batch(MIB, f"x-zerogate-token: {cluster.token(agent)}")))

    upstream.open.clear()
    first = in_background(lambda: send("a"))
    wait_for(lambda: upstream.held)
    late = send("a")
    assert (late.verdict, "limits.working_memory" in late.text) == ((503, "overloaded"), True)
    other = in_background(lambda: send("b"))
    wait_for(lambda: gate.metric("decisions_total", decision="execute") == 2 or other.done())
    upstream.open.set()
    assert [first.result().status, other.result().status, send("a").status] == [202] * 3


def test_all_agents_together_stage_half_as_many_blocks_again_as_one(gateway, cluster):  # noqa: F811
    gate = gateway(limits={"staged_blocks": 2}).start()
    staged = [
        gate.request("PUT", f"box/x?comp=block&blockid={block_id(n)}", b"data", cluster.proof(agent)).status
        for n, agent in enumerate("aaabb")
    ]
    assert staged == [201, 201, 503, 201, 503]
