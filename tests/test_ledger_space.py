"""What an agent can make the ledger store is bounded, and a full disk leaves the operator in charge."""

import contextlib
import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import pytest

from harness.process import Process, wait_for
from harness.recorder import raw_response
from harness.service import BINARY, pass_header, zerogate
from helpers import EXECUTED, reasons, small_disk

DENY_ALL = "forbid (principal, action, resource);"
LONG = {"x-ms-meta-a": bytes(range(256)).hex() * 100}


def test_a_refusal_stores_about_four_kilobytes(new_gate, ledger, upstream, box):
    gate = new_gate(ledger=ledger).start()
    wide = gate.prepare(f"{box}/x", scope={"constraints": {"body_bytes": list(range(4000))}})
    answers = [gate.put(f"{box}/other", headers=pass_header(wide))]
    gate.stop()
    gate.write_policy(DENY_ALL)
    gate.start()
    answers += [
        gate.put(f"{box}/header", headers=LONG),
        gate.put(f"{box}/many", headers={f"x-ms-meta-{'k' * 200}{n}": '"' * 300 for n in range(80)}),
        gate.put(f"{box}/{quote('😀' * 500)}", headers=LONG),
        gate.request("GET", f"{box}?restype=container&comp=list&prefix={'%22' * 5000}"),
        gate.request("PUT", f"{box}/{'%01' * 1000}?{'%01' * 1000}=1"),
        gate.ask_for_pass(f"{box}/prepared", headers=LONG),
    ]
    lines = gate.cli("receipts", "export").stdout.split("\n")[: len(answers)]
    assert ([answer.receipt for answer in answers], upstream.bytes) == ([1, 2, 3, 4, 5, 6, 7], 0)
    assert max(len(line.encode()) for line in lines) < 4400

    with_pass, with_header, *_ = map(json.loads, lines)
    assert with_pass["abridged"]["pass_hash"] == wide["pass"]["pass_hash"]
    assert (with_header["abridged"]["action"], with_header["action"]["metadata"]["body_bytes"]) == (True, 4)
    assert "7 receipts, 0 executed" in gate.verify()
    assert len(gate.cli_json("receipts", "list")) == 7
    assert [found["receipt"] for found in gate.cli_json("receipts", "list", "--blob", "header")] == [2]
    assert "receipt 2 is abridged" in gate.cli("policy", "replay", gate.folder / "policies").stderr


def test_an_ordinary_refusal_and_a_long_admission_are_whole(gate, box):
    gate.put(f"{box}/other", headers=pass_header(gate.prepare(f"{box}/x")))
    gate.put(f"{box}/x", headers={"x-ms-meta-a": "a" * 6000})
    assert [("pass" in receipt, "abridged" in receipt) for receipt in gate.receipts()] == [(True, False)] * 2


def test_a_flood_of_refusals_is_counted_and_none_is_lost(new_gate, ledger, upstream, box):
    gate = new_gate(ledger=ledger, policy=DENY_ALL).start()
    answers = []
    with ThreadPoolExecutor(16) as pool:
        while len(answers) < 3000 and sum("x-zerogate-receipt" not in answer.headers for answer in answers) < 100:
            answers += pool.map(lambda n: gate.put(f"{box}/{n}"), range(200))
    counted = sum("x-zerogate-receipt" not in answer.headers for answer in answers)
    assert (reasons(answers), upstream.bytes) == ({"policy_denied": len(answers)}, 0)
    assert 100 <= counted == gate.metric("refusals_counted_total") <= len(answers) - 1000
    gate.kill()
    gate.start().stop()

    counts = [line for line in gate.export() if line["kind"] == "refusals"]
    assert sum(line["reasons"]["policy_denied"] for line in counts if line["agent_id"] == "report-bot") == counted
    assert f"{len(answers) - counted} receipts" in gate.verify()


@pytest.fixture
def on_small_disk(tmp_path):
    """A wrapper under which processes share 16 MiB at `disk`, and a path to that from here."""
    script = [*small_disk(tmp_path / "disk", "16m"), "sh", "-c", "echo mounted; exec sleep 600"]
    keeper = Process(script, tmp_path / "disk.log")
    keeper.wait_until(lambda: "mounted" in keeper.output())
    pid = keeper.child.pid
    yield (
        ["nsenter", f"--target={pid}", "--user", "--mount", "--preserve-credentials"],
        Path(f"/proc/{pid}/root{tmp_path}/disk"),
    )
    keeper.stop()


@pytest.mark.parametrize("filled_by", ["admissions", "prepared passes", "something else"])
def test_stop_export_prune_and_start_work_on_a_full_disk(new_gate, on_small_disk, upstream, tmp_path, box, filled_by):
    wrapper, disk = on_small_disk
    gate = new_gate(state_dir=tmp_path / "disk/state").start(wrapper=wrapper)

    def run(*command):
        done = subprocess.run(
            [*wrapper, BINARY, *command, "--config", gate.config_file], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def grow(n):
        headers = {"x-ms-meta-a": os.urandom(15_000).hex()}
        if filled_by == "prepared passes":
            return gate.ask_for_pass(f"{box}/{n}", headers=headers)
        upstream.fail(store=False, answer=raw_response(201))
        return gate.put(f"{box}/{n}", headers=headers)

    assert gate.put(f"{box}/first").verdict == EXECUTED
    free, size = gate.metric("ledger_free_bytes"), gate.metric("ledger_size_bytes")
    assert 0 < size < free < 16 << 20
    if filled_by == "something else":
        with contextlib.suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
            filler.writelines(bytes(4096) for _ in range(5000))
    assert next(answer for answer in map(grow, range(1000)) if answer.status != 201).reason == "ledger_unavailable"
    upstream.faults.clear()
    sent = upstream.bytes
    block = gate.request("PUT", f"{box}/staged?comp=block&blockid=YQ==", b"x")
    assert (block.status, gate.admin("/readyz").status, gate.metric("ledger_free_bytes")) == (503, 503, 0)

    run("revoke", "--all")
    (tmp_path / "export").write_text(run("receipts", "export"))
    zerogate("receipts", "verify", tmp_path / "export", "--key", disk / "state/gate.pub.pem")
    gate.kill()
    gate.start(wrapper=wrapper)
    assert "Pruned 0" not in run("ledger", "prune", "--older-than", "0s")
    assert json.loads(run("ledger", "status"))["snapshot"]["revoked"]["everything"]
    if filled_by == "admissions":
        wait_for(lambda: gate.put(f"{box}/after").reason == "pass_revoked")
    assert upstream.bytes == sent


def test_one_agents_blocks_leave_the_ledger_room(new_gate, on_small_disk, tmp_path, box):
    gate = new_gate(state_dir=tmp_path / "disk/state").start(wrapper=on_small_disk[0])
    staged = (gate.request("PUT", f"{box}/big?comp=block&blockid={n:04}", bytes(100_000)) for n in range(1000))
    assert next(answer for answer in staged if answer.status != 201).reason == "overloaded"
    assert gate.put(f"{box}/small").verdict == EXECUTED


def test_the_notes_of_blocks_stop_at_the_reserve_too(new_gate, on_small_disk, tmp_path, box):
    wrapper, disk = on_small_disk
    gate = new_gate(state_dir=tmp_path / "disk/state", limits={"spool_dir": tmp_path / "spool"}).start(wrapper=wrapper)
    (disk / "filler").write_bytes(bytes(int(gate.metric("ledger_free_bytes")) + 200_000))
    assert gate.request("PUT", f"{box}/x?comp=block&blockid=YQ==", b"x").verdict == (503, "ledger_unavailable")


def test_a_permitted_read_cannot_store_a_huge_condition(gate, upstream, box):
    assert gate.request("GET", f"{box}/x", headers={"if-match": '"' * 60_000}).verdict == (400, "request_unsupported")
    assert (upstream.requests, len(gate.cli("receipts", "export").stdout) < 8000) == ([], True)
