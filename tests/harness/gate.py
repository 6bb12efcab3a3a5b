"""A gate, run from the real binary."""

import hashlib
import http.client
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from azure.storage.blob import BlobServiceClient

from .azurite import ACCOUNT, KEYS
from .service import ALLOW_ALL, Answer, Service, send, zerogate

BLOCK_BLOB = {"x-ms-blob-type": "BlockBlob"}


class Gate(Service):
    command = ("run",)

    def __init__(self, folder: Path, upstream_port: int, policy: str = ALLOW_ALL, **config: Any) -> None:
        super().__init__(folder, policy)
        self.upstream_port = upstream_port
        self.url = f"http://127.0.0.1:{self.port}/{ACCOUNT}"
        self.configure(
            state_dir="state",
            listen={"proxy": f"127.0.0.1:{self.port}", "metrics": f"127.0.0.1:{self.metrics_port}"},
            holder={"agent_id": "report-bot", "workspace_id": "acme"},
            accounts=[self.account()],
            issuer={"policy_dir": "policies"},
        )
        self.configure(**config)
        self.state = folder / self.config["state_dir"]

    def account(self, name: str = ACCOUNT, **changes: Any) -> dict[str, Any]:
        (self.folder / f"{name}.key").write_text(KEYS[name] + "\n")
        endpoint = f"http://127.0.0.1:{self.upstream_port}/{name}"
        return {
            "name": name,
            "endpoint": endpoint,
            "credential": {"kind": "shared_key", "key_file": f"{name}.key"},
        } | changes

    def sdk(self, account: str = ACCOUNT, **options: Any) -> BlobServiceClient:
        """Microsoft's client, with no credential."""
        options = {"retry_total": 0, "use_env_settings": False} | options
        return BlobServiceClient(f"http://127.0.0.1:{self.port}/{account}", **options)

    def connection(self, timeout: float = 60) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=timeout)

    def request(
        self, method: str, path: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
    ) -> Answer:
        """`path` is below the account, unless it starts with a slash."""
        return send(self.connection(), method, path if path.startswith("/") else f"/{ACCOUNT}/{path}", body, headers)

    def put(self, path: str, body: bytes = b"data", headers: Mapping[str, str] | None = None) -> Answer:
        return self.request("PUT", path, body, BLOCK_BLOB | dict(headers or {}))

    def ask_for_pass(
        self, path: str, body: bytes = b"data", headers: Mapping[str, str] | None = None, **more: Any
    ) -> Answer:
        intent = {
            "method": "PUT",
            "url": f"/{ACCOUNT}/{path}",
            "headers": BLOCK_BLOB if headers is None else headers,
            "body_sha256": hashlib.sha256(body).hexdigest(),
            "body_bytes": len(body),
        }
        return self.request("POST", "/_zerogate/v1/passes", json.dumps(intent | more).encode())

    def prepare(self, path: str, body: bytes = b"data", headers: Mapping[str, str] | None = None, **more: Any) -> Any:
        answer = self.ask_for_pass(path, body, headers, **more)
        if answer.status != 201:
            raise AssertionError(f"no pass: {answer.text}")
        return answer.json()

    def export(self, *options: object) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.cli("receipts", "export", *options).stdout.split("\n") if line]

    def receipts(self, decision: str | None = None) -> list[dict[str, Any]]:
        return [line for line in self.export() if line["kind"] == "decision" and decision in (None, line["decision"])]

    def outcome(self, receipt: int) -> str:
        return str(self.cli_json("receipts", "show", receipt)["outcome"]["state"])

    def verify(self, *options: str | Path) -> str:
        """Exports the whole chain and verifies it, as an auditor would."""
        (export := self.folder / "export.jsonl").write_text(self.cli("receipts", "export").stdout)
        return zerogate("receipts", "verify", export, "--key", self.state / "gate.pub.pem", *options).stdout
