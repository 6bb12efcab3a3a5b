"""What operators change is recorded, with the change or not at all, and can be shown to an auditor."""

import contextlib
import hashlib
import http.client
import json
import re
import sqlite3
from pathlib import Path
from urllib.parse import urlencode

import pytest

from harness.issuer import make_token
from harness.process import free_port, wait_for
from harness.service import ALLOW_ALL, send, zerogate
from helpers import REVIEW_POLICY, snapshot
from outside_signer import digest


def trail(service):
    return service.cli_json("trail", "list")


def kinds(service):
    return [entry["kind"] for entry in trail(service)]


def database(service):
    return contextlib.closing(sqlite3.connect(service.state / "issuer.db", isolation_level=None, timeout=30))


def export(service, name):
    (path := service.folder / name).write_text(service.cli("trail", "export").stdout)
    return path


def verify(service, *exports, ok=True):
    done = zerogate("trail", "verify", *exports, "--key", service.state / "issuer.pub.pem", ok=ok)
    return done.stdout + done.stderr


@pytest.fixture
def idle(new_gate):
    """An issuer's state with three entries, and nothing running."""
    gate = new_gate()
    for command in [("issuer", "init"), ("revoke", "--all"), ("revoke", "--all", "--lift")]:
        gate.cli(*command, "--operator", "dana")
    return gate


def test_each_command_records_what_when_and_who(deploy):
    _, issuer = deploy()
    first = issuer.cli_json("issuer", "keys", "list")[0]["id"]
    second = issuer.cli("issuer", "keys", "add", "--operator", "dana").stdout.strip()
    commands = [
        (["revoke", "--agent", "report-*"], "revoked", {"agent": "report-*"}),
        (["revoke", "--agent", "report-*", "--lift"], "revocation_lifted", {"agent": "report-*"}),
        (["revoke", "--pass", "p1"], "revoked", {"pass": "p1"}),
        (["revoke", "--fingerprint", "a" * 64], "revoked", {"fingerprint": "a" * 64}),
        (["revoke", "--all"], "stopped", {}),
        (["revoke", "--all", "--lift"], "stop_lifted", {}),
        (["facts", "set", "freeze", "on"], "fact_set", {"name": "freeze", "value": "on"}),
        (["facts", "set", "freeze", "é"], "fact_set", {"name": "freeze", "value": "é", "was": "on"}),
        (["facts", "unset", "freeze"], "fact_unset", {"name": "freeze", "was": "é"}),
        (["issuer", "keys", "activate", second], "key_activated", {"key": second}),
        (["issuer", "keys", "withdraw", first], "key_withdrawn", {"key": first}),
    ]
    for command, _, _ in commands:
        issuer.cli(*command, "--operator", "dana")
    for refused in [["facts", "unset", "freeze"], ["revoke", "--all", "--lift"], ["issuer", "keys", "activate", first]]:
        issuer.cli(*refused, ok=False)

    born, loaded, added, *rest = entries = trail(issuer)
    assert (born["detail"]["key"], loaded["kind"], added["detail"]["key"]) == (first, "policy_loaded", second)
    assert [(entry["kind"], entry["detail"]) for entry in rest] == [(kind, detail) for _, kind, detail in commands]
    assert {(entry["by"], entry["via"]) for entry in [added, *rest]} == {("dana", "command")}
    assert all(re.fullmatch(r"\d{4}-.*Z", entry["at"]) for entry in entries)
    assert verify(issuer, export(issuer, "all.jsonl")).startswith("ok: 14 entries")


def test_the_name_is_the_flag_the_variable_or_the_user(idle):
    def named(*flags, ok=True, **env):
        env = {"USER": "", "LOGNAME": ""} | env
        zerogate("revoke", "--all", *flags, "--config", idle.config_file, env=env, ok=ok)
        return trail(idle)[-1]["by"]

    assert named("--operator", "flag", ZEROGATE_OPERATOR="variable", USER="user") == "flag"
    assert named(ZEROGATE_OPERATOR="variable", USER="user") == "variable"
    assert named(ZEROGATE_OPERATOR="", USER="user") == "user"
    assert named("--operator", "a\x1b[2J", ok=False) == "user"
    assert named() not in ["", "user", "unknown"]


def test_a_decision_is_recorded_from_the_command_line_and_the_console(deploy, tmp_path, box):
    port, token = free_port(), make_token(tmp_path / "approver.token")
    approvers = [{"name": "on-call", "token_file": tmp_path / "approver.token"}]
    gate, issuer = deploy(REVIEW_POLICY, {"console": {"listen": f"127.0.0.1:{port}", "approvers": approvers}})
    before = trail(issuer)
    first, second = (gate.put(f"{box}/{name}").headers["x-zerogate-review"] for name in "ab")
    assert trail(issuer) == before

    def call(method, path, form, **headers):
        headers["content-type"] = "application/x-www-form-urlencoded"
        return send(http.client.HTTPConnection("127.0.0.1", port), method, path, urlencode(form).encode(), headers)

    issuer.cli("reviews", "approve", first, "--approver", "dana", "--operator", "sam")
    cookie = call("POST", "/sign-in", {"name": "on-call", "token": token}).headers["set-cookie"].split(";")[0]
    csrf = re.findall(r'name="csrf" value="(\w+)"', call("GET", "/", {}, cookie=cookie).text)[0]
    call("POST", f"/reviews/{second}/reject", {"csrf": csrf, "note": "wrong month"}, cookie=cookie)

    approved, rejected = trail(issuer)[len(before) :]
    assert [(entry["kind"], entry["by"], entry["via"]) for entry in [approved, rejected]] == [
        ("review_approved", "sam", "command"),
        ("review_rejected", "on-call", "console"),
    ]
    assert approved["detail"].items() >= {"review": first, "approver": "dana", "agent": "report-bot"}.items()
    assert (rejected["detail"]["note"], rejected["detail"]["resource"].endswith(f"{box}/b")) == ("wrong month", True)
    assert token not in issuer.cli("trail", "export").stdout


def test_policy_loads_are_recorded_and_a_restart_loop_adds_nothing(deploy):
    gate, issuer = deploy(env={"ZEROGATE_OPERATOR": "deployer"})
    started = trail(issuer)[-1]
    assert (started["by"], started["via"]) == ("deployer", "process")
    assert started["detail"] == {
        "on": "start",
        "digest": snapshot(gate)["bindings"]["policy_digest"],
        "files": [{"name": "policy.cedar", "sha256": hashlib.sha256(ALLOW_ALL.encode()).hexdigest()}],
    }
    for policy, kind in [
        (REVIEW_POLICY, "policy_loaded"),
        ("permit (", "policy_refused"),
        (REVIEW_POLICY, "policy_loaded"),
    ]:
        count = len(trail(issuer))
        issuer.write_policy(policy)
        [entry] = wait_for(lambda count=count: trail(issuer)[count:], "an entry")
        assert (entry["kind"], entry["detail"]["on"]) == (kind, "reload")
        assert entry["detail"]["files"][0]["sha256"] == hashlib.sha256(policy.encode()).hexdigest()

    count = len(trail(issuer))
    for _ in range(2):
        issuer.kill()
        issuer.start()
    issuer.kill()
    issuer.write_policy("permit (")
    issuer.cli("check", ok=False)
    assert kinds(issuer)[count:] == ["policy_loaded"]
    for _ in range(2):
        issuer.cli(*issuer.command, ok=False)
    [refused] = trail(issuer)[count + 1 :]
    assert (refused["detail"]["on"], "policy.cedar:1" in refused["detail"]["error"]) == ("start", True)


def test_a_change_that_cannot_be_recorded_is_not_made(idle):
    with database(idle) as db:
        # No number is left for another entry.
        db.execute("INSERT INTO trail VALUES (?, '', '')", [2**63 - 1])
    for command in [["revoke", "--agent", "x"], ["facts", "set", "a", "b"], ["issuer", "keys", "add"]]:
        idle.cli(*command, ok=False)
    assert json.loads(idle.cli("revoke", "--list").stdout)["agents"] == []
    assert (idle.cli("facts", "list").stdout, len(idle.cli_json("issuer", "keys", "list"))) == ("{}\n", 1)


def test_an_altered_export_fails(idle):
    born, stopped, lifted, head = lines = [json.loads(line) for line in export(idle, "good").read_text().splitlines()]

    def rehashed(line, **changes):
        body = {name: value for name, value in (line | changes).items() if name not in ["hash", "signature"]}
        return line | changes | {"hash": digest(body)}

    assert [rehashed(line) for line in lines] == lines
    forged = rehashed(lifted, by="sam")
    for altered, why in [
        ([born, stopped | {"by": "sam"}, lifted, head], "entry 2 does not match"),
        ([born, stopped | {"signature": "x"}, lifted, head], "entry 2"),
        ([born, rehashed(stopped, by="sam"), lifted, head], "entry 3"),
        ([born, lifted, stopped, head], "entry 2"),
        ([born, stopped, head], "not where its head says"),
        ([born, stopped, forged, head], "not where its head says"),
        ([born, stopped, forged, rehashed(head, last={"seq": 3, "hash": forged["hash"]})], "signed by"),
        ([born, stopped, lifted], "without a signed head"),
        ([*lines, lifted], "past its head"),
        ([born, "x" * (2 << 20)], "longer than"),
        ([[], head], "entry 1"),
        ([], "without a signed head"),
    ]:
        (path := idle.folder / "altered").write_text("".join(f"{json.dumps(line)}\n" for line in altered))
        assert why in verify(idle, path, ok=False)


def test_an_earlier_export_shows_a_trail_that_was_cut_or_rewritten(idle):
    earlier = export(idle, "earlier")
    idle.cli("revoke", "--all")
    assert verify(idle, earlier, export(idle, "later")).startswith("ok: 4")
    with database(idle) as db:
        db.execute("DELETE FROM trail WHERE seq > 2")
    assert "lacks entry 3" in verify(idle, earlier, export(idle, "cut"), ok=False)
    idle.cli("revoke", "--all")
    assert "entry 3 is not the one" in verify(idle, earlier, export(idle, "rewritten"), ok=False)


def test_a_damaged_trail_is_named_and_holds_up_no_stop(idle):
    with database(idle) as db:
        db.execute("UPDATE trail SET line = replace(line, 'dana', 'sam') WHERE seq = 3")
    for command in ["list", "export"]:
        assert "entry 3 does not match" in idle.cli("trail", command, ok=False).stderr
    assert idle.cli("revoke", "--all").stdout.startswith("Revoked")


def test_text_stays_text(idle):
    idle.cli("facts", "set", "note", "\x1b[2J\x9b\u202e")
    for command in [["list"], ["list", "--json"], ["export"]]:
        assert idle.cli("trail", *command).stdout.replace("\n", "").isprintable()
    assert verify(idle, export(idle, "all")).startswith("ok: 4")


def test_a_released_state_gets_a_trail(new_gate):
    (gate := new_gate()).state.mkdir()
    with database(gate) as db:
        db.executescript((Path(__file__).with_name("stored") / "1/issuer.sql").read_text())
    gate.cli("revoke", "--agent", "retired-bot", "--lift")
    assert kinds(gate) == ["revocation_lifted"]


def test_an_export_of_receipts_says_where_the_trail_is(gate):
    assert "zerogate trail export" in gate.cli("receipts", "export").stderr


def test_the_list_has_the_ledgers_domains_and_prunes_in_their_place(deploy, box):
    gate, issuer = deploy()
    gate.put(f"{box}/x")
    gate.stop()
    for command in [["ledger", "prune", "--older-than", "1ms"], ["ledger", "new-domain"]]:
        zerogate(*command, "--config", gate.config_file, env={"ZEROGATE_OPERATOR": "dana"})
    issuer.cli("revoke", "--all")
    rows, records = trail(gate), [line for line in gate.export() if line["kind"] in ["prune", "domain"]]
    assert [(row["kind"], row["by"], row["hash"]) for row in rows if row["source"] == "ledger"] == [
        (record["kind"], record.get("operator"), record["hash"]) for record in records
    ]
    if gate is issuer:
        assert (rows[0]["kind"], kinds(gate)[-2:]) == ("key_added", ["domain", "stopped"])
        assert {row["source"] for row in gate.cli_json("trail", "list", "--issuer-only")} == {"issuer"}
    else:
        assert (rows[-1]["kind"], "at this gate's issuer" in gate.cli("trail", "list").stderr) == ("domain", True)
