"""What the gate answers in Azure's place is what Azure would have answered."""

import pytest

from harness.azurite import ACCOUNT
from harness.gate import BLOCK_BLOB
from harness.shared_key import send_signed


@pytest.mark.parametrize(
    ("path", "headers", "code"),
    [
        ("{box}/x", {"x-ms-meta-not-a-name": "1"}, "InvalidMetadata"),
        ("{box}/x", {"x-ms-access-tier": "Lukewarm"}, "InvalidHeaderValue"),
        ("Not_A_Name?restype=container", {}, "InvalidResourceName"),
        ("ab?restype=container", {}, "OutOfRangeInput"),
    ],
)
def test_a_refusal_keeps_the_code_that_azure_refuses_with(gate, azurite, upstream, box, path, headers, code):
    path, headers = path.format(box=box), headers | (BLOCK_BLOB if "/" in path else {})
    direct, gated = (
        send_signed(azurite.port, "PUT", f"/{ACCOUNT}/{path}", b"", headers),
        gate.request("PUT", path, b"", headers),
    )
    assert (direct.status, direct.headers["x-ms-error-code"]) == (400, code)
    assert (gated.verdict, gated.headers["x-ms-error-code"]) == ((400, "request_unsupported"), code)
    assert (f"<Code>{code}</Code>" in gated.text, upstream.bytes) == (True, 0)
