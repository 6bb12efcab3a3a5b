"""A stock Azure SDK, holding no credential, writes through ZeroGate to Azurite."""

import argparse
import contextlib
import hashlib
import json
import signal
import sys
import tempfile
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

from azure.core.exceptions import HttpResponseError
from azure.storage.blob import BlobServiceClient, ContainerClient

from harness.azurite import ACCOUNT, Azurite
from harness.process import Process, free_port, is_listening
from harness.service import BINARY, zerogate

REPORT = b"day,total\nmonday,42\n"


@contextlib.contextmanager
def running(folder: Path, port: int, metrics_port: int) -> Iterator[tuple[Azurite, Process]]:
    """Azurite, and a gate with the files that `zerogate init` writes."""
    with contextlib.ExitStack() as stack:
        azurite = Azurite(folder)
        stack.callback(azurite.stop)
        zerogate("init", folder)
        config = folder / "zerogate.toml"
        text = config.read_text()
        for default, chosen in [(10000, azurite.port), (10100, port), (9464, metrics_port)]:
            text = text.replace(f":{default}/", f":{chosen}/").replace(f':{default}"', f':{chosen}"')
        config.write_text(text)
        gate = Process([BINARY, "run", "--config", config], folder / "gate.log")
        stack.callback(gate.stop)
        gate.wait_until(lambda: '"ready"' in gate.output())
        yield azurite, gate


def step(title: str) -> None:
    print(f"\n{title}", flush=True)


def expect(holds: bool, text: str) -> None:
    if not holds:
        sys.exit(f"   the demo failed; it expected: {text}")
    print(f"   {text}", flush=True)


def expect_refusal(reason: str, call: Callable[[], object]) -> None:
    try:
        call()
    except HttpResponseError as error:
        message = error.message.splitlines()[0]
        expect(f"({reason})" in message, f"{error.status_code} {message}")
    else:
        expect(False, reason)


def prepare(port: int, name: str, body: bytes) -> dict[str, str]:
    """Asks the gate for a pass, and returns the header that carries it."""
    intent = {
        "method": "PUT",
        "url": f"/{ACCOUNT}/reports/{name}",
        "headers": {"x-ms-blob-type": "BlockBlob", "if-none-match": "*"},
        "body_sha256": hashlib.sha256(body).hexdigest(),
        "body_bytes": len(body),
    }
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/_zerogate/v1/passes", json.dumps(intent).encode()) as answer:
        return {"x-zerogate-pass": answer.headers["x-zerogate-pass"]}


def story(folder: Path, port: int, stored: ContainerClient) -> None:
    service = BlobServiceClient(f"http://127.0.0.1:{port}/{ACCOUNT}", use_env_settings=False)
    agent = service.create_container("reports")
    print("\nThe agent is Microsoft's azure-storage-blob with no credential. Policy lets it write reports/daily/*.")

    step("1. An allowed upload")
    agent.upload_blob("daily/monday.csv", REPORT)
    expect(stored.download_blob("daily/monday.csv").readall() == REPORT, "read straight from Azurite: the same bytes")

    step("2. A forbidden upload")
    expect_refusal("policy_denied", lambda: agent.upload_blob("payroll.csv", REPORT))
    expect(not stored.get_blob_client("payroll.csv").exists(), "Azurite has no payroll.csv")

    header = prepare(port, "daily/tuesday.csv", REPORT)

    def upload(body: bytes) -> object:
        return agent.upload_blob("daily/tuesday.csv", body, headers=dict(header))

    step("3. A pass prepared for one file, used with one byte changed")
    expect_refusal("action_mismatch", lambda: upload(REPORT.replace(b"42", b"43")))
    step("4. The same pass with the right bytes")
    upload(REPORT)
    expect(stored.download_blob("daily/tuesday.csv").readall() == REPORT, "admitted, and stored in Azurite")
    step("5. The same pass again")
    expect_refusal("replay_nonce_seen", lambda: upload(REPORT))

    step("6. The receipts, and an auditor's check of them")
    print(zerogate("receipts", "list", cwd=folder).stdout)
    (folder / "export.jsonl").write_text(zerogate("receipts", "export", cwd=folder).stdout)
    print(zerogate("receipts", "verify", "export.jsonl", "--key", "state/gate.pub.pem", cwd=folder).stdout)
    print("Everything here is stopped and removed. To keep a gate running for your own code: make serve")


def serve(folder: Path, port: int, metrics_port: int, gate: Process) -> None:
    print(
        f"""
The gate is running until Ctrl-C. What it stores is removed when it stops.

  from azure.storage.blob import BlobServiceClient
  reports = BlobServiceClient("http://127.0.0.1:{port}/{ACCOUNT}").get_container_client("reports")
  reports.upload_blob("daily/hello.txt", b"hello")

  policy    {folder}/policies/starter.cedar (edits apply at once)
  receipts  {BINARY} receipts list --config {folder}/zerogate.toml
  log       {gate.log}
  metrics   http://127.0.0.1:{metrics_port}/metrics""",
        flush=True,
    )
    gate.child.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--serve", action="store_true", help="keep the gate running instead of telling the story")
    keep = parser.parse_args().serve
    for ending in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(ending, lambda *_: sys.exit(0 if keep else 1))
    port, metrics_port = (usual if keep and not is_listening(usual) else free_port() for usual in (10100, 9464))
    with (
        tempfile.TemporaryDirectory(prefix="zerogate-") as name,
        running(Path(name), port, metrics_port) as (azurite, gate),
    ):
        stored = azurite.client().get_container_client("reports")
        if keep:
            stored.create_container()
            serve(Path(name), port, metrics_port, gate)
        else:
            story(Path(name), port, stored)


if __name__ == "__main__":
    main()
