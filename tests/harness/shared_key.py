"""Raw requests to Azurite, signed with the account's key."""

import base64
import email.utils
import hmac
import http.client
from collections.abc import Mapping
from urllib.parse import unquote

from .azurite import KEYS
from .service import Answer, send

STANDARD_HEADERS = [
    "content-encoding", "content-language", "content-length", "content-md5", "content-type", "date",
    "if-modified-since", "if-match", "if-none-match", "if-unmodified-since", "range",
]  # fmt: skip


def send_signed(
    port: int, method: str, target: str, body: bytes | None = None, headers: Mapping[str, str] | None = None
) -> Answer:
    """One request, whose `target` starts with the account."""
    sent = {**(headers or {}), "x-ms-date": email.utils.formatdate(usegmt=True)}
    values = {name.lower(): value for name, value in sent.items()} | {"content-length": str(len(body or b"") or "")}
    path, _, query = target.partition("?")
    account = path.split("/")[1]
    # Azurite sorts `_` before digits.
    own = sorted((name for name in values if name.startswith("x-ms-")), key=lambda name: name.replace("_", " "))
    parameters = sorted((name.lower(), value) for name, _, value in (p.partition("=") for p in query.split("&") if p))
    lines = [
        method,
        *(values.get(name, "") for name in STANDARD_HEADERS),
        *(f"{name}:{values[name]}" for name in own),
        f"/{account}{path}",
        *(f"{name}:{unquote(value)}" for name, value in parameters),
    ]
    signature = hmac.digest(base64.b64decode(KEYS[account]), "\n".join(lines).encode(), "sha256")
    sent["authorization"] = f"SharedKey {account}:{base64.b64encode(signature).decode()}"
    return send(http.client.HTTPConnection("127.0.0.1", port, timeout=60), method, target, body, sent)
