"""What the gate answers in Azure's place is what Azure would have answered."""

import base64
import hashlib
import re
from urllib.parse import parse_qs, urlsplit

import pytest

from harness.azurite import ACCOUNT
from harness.gate import BLOCK_BLOB
from harness.recorder import raw_response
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


def azures(answer):
    """The names of the headers that a client could depend on."""
    framing = ("x-zerogate-", "connection", "keep-alive", "content-length", "transfer-encoding")
    return {name.lower() for name in answer.headers if not name.lower().startswith(framing)}


def test_a_staged_block_is_answered_with_azures_headers_and_sums(gate, box):
    def stage(**headers):
        return gate.request("PUT", f"{box}/x?comp=block&blockid=YQ==", b"123456789", headers).headers

    crc = base64.b64encode((0xAE8B14860A799888).to_bytes(8, "little")).decode()
    md5 = base64.b64encode(hashlib.md5(b"123456789").digest()).decode()
    plain, old = stage(), stage(**{"x-ms-version": "2018-03-28", "x-ms-client-request-id": "mine"})
    assert (plain["x-ms-request-server-encrypted"], plain["x-ms-content-crc64"], plain["content-md5"]) == (
        "true",
        crc,
        None,
    )
    assert (old["x-ms-version"], old["x-ms-client-request-id"], old["content-md5"]) == ("2018-03-28", "mine", md5)
    assert re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", plain["x-ms-request-id"])


def test_a_replayed_answer_has_the_headers_of_the_first(gate, box):
    calls = [
        ("x", b"data", BLOCK_BLOB),
        ("x?comp=metadata", b"", {"x-ms-meta-a": "b"}),
        ("x?comp=snapshot", b"", {}),
        ("x?comp=tags", b"<Tags><TagSet/></Tags>", {}),
        ("x?comp=lease", b"", {"x-ms-lease-action": "acquire", "x-ms-lease-duration": "-1"}),
        ("x?comp=lease", b"", {"x-ms-lease-action": "break"}),
        ("log", b"", {"x-ms-blob-type": "AppendBlob"}),
        ("log?comp=appendblock", b"line", {}),
        ("log?comp=seal", b"", {}),
    ]
    for path, body, headers in calls:
        first, again = (
            gate.request("PUT", f"{box}/{path}", body, headers | {"Idempotency-Key": "k"}) for _ in range(2)
        )
        assert (first.status < 300, again.status, again.headers["x-zerogate-retry"]) == (True, first.status, "answered")
        assert azures(first) <= azures(again), path


def test_an_answer_that_was_read_back_has_what_the_sdks_require(gate, upstream, box):
    gate.put(f"{box}/warm")
    upstream.fail(answer="reset")
    answer = gate.put(f"{box}/x", headers={"if-none-match": "*"})
    assert (answer.status, answer.headers["x-zerogate-outcome"]) == (201, "verified")
    assert azures(answer) >= {"etag", "last-modified", "x-ms-request-server-encrypted", "x-ms-version", "date"}


def test_an_error_with_no_body_is_not_typed_as_xml(new_gate, upstream, box):
    gate = new_gate(policy='permit (principal, action, resource) unless { resource.name == "secret" };').start()
    upstream.answer_reads = raw_response(404, {"content-type": "application/xml"})
    answers = [gate.request("HEAD", f"{box}/secret"), gate.request("HEAD", f"{box}/x"), gate.request("GET", f"{box}/x")]
    assert [(answer.status, answer.headers["content-type"]) for answer in answers] == [
        (403, None),
        (404, None),
        (404, None),
    ]
    assert gate.request("GET", f"{box}/secret").headers["content-type"] == "application/xml"


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_the_namespace_probe_is_answered_as_a_flat_account_does(new_gate, upstream, box, mode):
    gate = new_gate(mode=mode).start()
    for path in [f"{box}/", f"{box}//", box]:
        answer = gate.request("HEAD", f"{path}?action=getAccessControl&upn=false")
        assert (answer.status, answer.headers["content-type"]) == (400, None)
    assert (upstream.bytes, gate.receipts()) == (0, [])


def test_a_batch_is_framed_to_the_byte_as_azure_frames_it(gate, store, box):
    store.upload_blob("x", b"")
    part = "--b\r\nContent-ID: {}\r\n\r\nDELETE /{}/{} HTTP/1.1\r\nx-ms-client-request-id: own\r\n\r\n".format
    body = f"{part(0, box, 'x')}{part(1, box, 'absent')}--b--".encode()
    answer = gate.request(
        "POST", f"{box}?restype=container&comp=batch", body, {"content-type": "multipart/mixed; boundary=b"}
    )
    boundary = re.fullmatch(r"multipart/mixed; boundary=(batchresponse_[0-9a-f-]{36})", answer.headers["content-type"])[
        1
    ]
    start, deleted, failed, end = answer.text.split(f"--{boundary}")
    assert (answer.status, start, end) == (202, "", "--")
    lines = (
        r"\r\nContent-Type: application/http\r\nContent-ID: {}\r\n\r\nHTTP/1.1 {}\r\n([\w-]+: [^\r]+\r\n)+\r\n".format
    )
    assert re.fullmatch(lines(0, "202 Accepted"), deleted) and "x-ms-client-request-id: own" in deleted
    assert re.fullmatch(lines(1, "404 Not Found") + r"<\?xml.*</Error>\r\n", failed, re.S)
    assert "x-ms-error-code: BlobNotFound" in failed


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_the_fields_of_a_sas_take_effect(new_gate, upstream, box, mode):
    gate = new_gate(mode=mode).start()
    assert gate.put(f"{box}/x?sig=dummy&ses=vault").status == 201
    assert upstream.requests[0].header("x-ms-encryption-scope") == "vault"
    asked = "rscd=attachment%3B%20filename%3Da.csv&rsct=text/csv&rscc=no-store&rscl=nl&rsce=identity"
    for method in ["GET", "HEAD"]:
        headers = gate.request(method, f"{box}/x?sig=dummy&{asked}").headers
        shown = [
            headers[name]
            for name in ["content-disposition", "content-type", "cache-control", "content-language", "content-encoding"]
        ]
        assert shown == ["attachment; filename=a.csv", "text/csv", "no-store", "nl", "identity"]
    assert gate.request("GET", f"{box}/absent?{asked}").headers["content-type"] == "application/xml"
    assert gate.request("GET", f"{box}/x?rscd=a%0D%0Ax-forged:%201").headers["x-forged"] is None


def test_an_old_version_works_but_not_with_what_it_would_ignore(gate, upstream, box):
    old = {"x-ms-version": "2018-03-28"}
    for headers in [
        {"x-ms-tags": "a=b"},
        {"x-ms-legal-hold": "true"},
        {"x-ms-encryption-scope": "s"},
        {"x-ms-access-tier": "Cool"},
    ]:
        answer = gate.put(f"{box}/x", headers=old | headers)
        assert (answer.status, f"{next(iter(headers))} " in answer.text, "would ignore" in answer.text) == (
            400,
            True,
            True,
        )
    assert (gate.request("DELETE", f"{box}/x?versionid=1", headers=old).status, upstream.bytes) == (400, 0)
    assert (gate.put(f"{box}/x", headers=old).status, upstream.requests[0].header("x-ms-version")) == (
        201,
        "2018-03-28",
    )


def test_the_sas_of_a_copy_has_a_start_and_the_rights_that_the_copy_needs(gate, upstream, store, box):
    store.upload_blob("x", b"data")
    source = {"x-ms-copy-source": f"{gate.url}/{box}/x"}
    assert gate.request("PUT", f"{box}/y", headers=source | {"x-ms-requires-sync": "true"}).status == 202
    gate.request("PUT", f"{box}/y", headers=source | BLOCK_BLOB | {"x-ms-copy-source-tag-option": "COPY"})
    gate.request("PUT", f"{box}/y?comp=incrementalcopy", headers=source)
    fields = [parse_qs(urlsplit(request.header("x-ms-copy-source")).query) for request in upstream.writes()]
    assert [(sas["sp"], sas["st"] < sas["se"]) for sas in fields] == [(["r"], True), (["rt"], True), (["r"], True)]


def test_an_arrow_listing_is_asked_for_unless_the_gate_must_edit_it(gate, upstream, box):
    arrow = {"accept": "application/vnd.apache.arrow.stream,application/xml", "x-ms-version": "2026-10-06"}
    stream = b"\xff\xff<CopySource>?binary"
    upstream.answer_reads = raw_response(200, {"content-type": "application/vnd.apache.arrow.stream"}, stream)
    listing = f"{box}?restype=container&comp=list"
    assert gate.request("GET", f"{listing}&endBefore=m", headers=arrow).body == stream
    gate.request("GET", f"{listing}&include=copy", headers=arrow)
    assert [request.header("accept") for request in upstream.requests] == [arrow["accept"], None]
    for query, headers in [("&include=copy", arrow), ("", {"x-ms-version": "2026-10-06"})]:
        assert "endBefore applies only" in gate.request("GET", f"{listing}&endBefore=m{query}", headers=headers).text


@pytest.mark.parametrize(("host", "prefix"), [("gate.test:81", f"/{ACCOUNT}"), ("acct.blob.test", "")])
def test_reported_urls_are_the_ones_that_the_client_used(new_gate, azurite, store, box, host, prefix):
    gate = new_gate(azurite.port)
    gate.configure(accounts=[gate.account(hosts=["acct.blob.test"])]).start()
    store.upload_blob("a b", b"data")
    base = f"http://{host}{prefix}"

    def call(method, path, **headers):
        return gate.request(method, f"{prefix}/{path}", headers={"host": host} | headers)

    assert call("PUT", f"{box}/copy", **{"x-ms-copy-source": f"{base}/{box}/a%20b"}).status == 202
    assert call("HEAD", f"{box}/copy").headers["x-ms-copy-source"] == f"{base}/{box}/a%20b"
    for query in [f"{box}?restype=container&comp=list&include=copy", "?comp=list"]:
        listing = call("GET", query).text
        assert (f'ServiceEndpoint="{base}"' in listing, str(azurite.port) in listing) == (True, False)
