"""Saves the state that a release leaves behind, and puts it back for a test.

    ZEROGATE_BINARY=a-release PYTHONPATH=tests python tests/stored_state.py tests/stored/NEW

No private key is saved. Both keys are derived from fixed seeds, here and in the test.
"""

import base64
import contextlib
import hashlib
import json
import sqlite3
import sys
import tempfile
import time
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from harness.gate import Gate
from harness.postgres import Postgres
from harness.service import pass_header
from harness.stub import Stub

POLICY = """
@quota("q") permit (principal, action, resource) when { resource.name != "held" };
@review("a person should look") permit (principal, action, resource) when { resource.name == "held" };
"""
# Passes last long enough for a slow test, whose clock starts where the release stopped.
CONFIG = {"policy": POLICY, "quotas": [{"key": "q", "actions": 4}], "issuer": {"pass_lifetime": "1h"}}


def ledger_table(postgres):
    return {"key_file": "state/gate.key", "postgres": postgres.new_database()} if postgres else {}


def write_keys(state):
    """Returns the id and the public half of the issuer's key."""
    gate, issuer = (Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32) for seed in [1, 2])
    public = issuer.public_key().public_bytes_raw()
    key_id = hashlib.sha256(public).hexdigest()[:16]
    for name, key in [("gate.key", gate), (f"issuer-{key_id}.key", issuer)]:
        (state / name).touch(0o600)
        (state / name).write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return key_id, base64.b64encode(public).decode()


def restore(stored, gate, postgres):
    gate.state.mkdir(0o700)
    write_keys(gate.state)
    (gate.state / "gate.pub.pem").write_text((stored / "gate.pub.pem").read_text())
    for name in ["issuer"] if postgres else ["issuer", "ledger"]:
        with contextlib.closing(sqlite3.connect(gate.state / f"{name}.db")) as db:
            db.executescript((stored / f"{name}.sql").read_text())
    if postgres:
        postgres.sql((stored / "ledger.sql").read_text(), _database(gate))


def _database(gate):
    return gate.config["ledger"]["postgres"]["url"].rpartition("/")[2]


def _dump(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        return "\n".join(["PRAGMA journal_mode = WAL;", f"PRAGMA user_version = {version};", *db.iterdump(), ""])


def _save(stored, gate, postgres):
    # A new issuer makes a random key. It is exchanged before it has signed anything.
    gate.cli("issuer", "init")
    with contextlib.closing(sqlite3.connect(gate.state / "issuer.db")) as db, db:
        db.execute("UPDATE keys SET id = ?, public = ?", write_keys(gate.state))
    gate.cli("facts", "set", "freeze", "off")
    gate.cli("revoke", "--agent", "retired-bot")

    gate.start()
    spent = gate.prepare("box/spent")
    assert gate.put("box/spent", headers=pass_header(spent)).status == 201
    assert gate.put("box/inline").status == 201
    prepared = gate.prepare("box/prepared")
    review = gate.put("box/held").headers["x-zerogate-review"]
    gate.cli("reviews", "approve", review, "--approver", "on-call")
    gate.stop()

    stored.mkdir(parents=True)
    notes = {"stopped_at": time.time(), "spent": spent, "prepared": prepared["pass"]["pass_id"], "review": review}
    ledger = postgres.dump(_database(gate)) if postgres else _dump(gate.state / "ledger.db")
    (stored / "ledger.sql").write_text(ledger)
    (stored / "issuer.sql").write_text(_dump(gate.state / "issuer.db"))
    (stored / "export.jsonl").write_text(gate.cli("receipts", "export").stdout)
    (stored / "gate.pub.pem").write_text((gate.state / "gate.pub.pem").read_text())
    (stored / "notes.json").write_text(json.dumps(notes) + "\n")


def main():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback((upstream := Stub()).stop)
        stack.callback((server := Postgres()).stop)
        for name, postgres in [("sqlite", None), ("postgres", server)]:
            gate = Gate(folder / name, upstream.port, ledger=ledger_table(postgres), **CONFIG)
            stack.callback(gate.kill)
            _save(Path(sys.argv[1]) / name, gate, postgres)


if __name__ == "__main__":
    main()
