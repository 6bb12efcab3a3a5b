"""`reconcile` against what only Azure does. The recorder's reads are scripted, or its listings edited."""

import json
import re
import time
from email.utils import formatdate
from urllib.parse import parse_qsl, urlsplit

import pytest

from harness.recorder import Recorder, raw_response

BUSY = raw_response(503, {"x-ms-error-code": "ServerBusy", "retry-after": "0"})
NOW = int(time.time())


class Scripted(Recorder):
    """Gives each read the next of `script`. None, or the script's end, leaves it to Azurite."""

    def __init__(self, backend):
        super().__init__(backend)
        self.script = []

    def _forward(self, request):
        scripted = self.script.pop(0) if self.script and request.method == "GET" else None
        return super()._forward(request) if scripted is None else scripted

    def reads(self):
        return [urlsplit(request.target) for request in self.requests if request.method == "GET"]


@pytest.fixture
def upstream(azurite):
    recorder = Scripted(azurite.port)
    yield recorder
    recorder.stop()


def entry(name, etag="0x1", modified=NOW, encoded=False, **properties):
    properties = {"Etag": etag, "Last-Modified": formatdate(modified, usegmt=True)} | properties
    elements = "".join(f"<{key}>{value}</{key}>" for key, value in properties.items())
    attribute = ' Encoded="true"' if encoded else ""
    return f"<Blob><Name{attribute}>{name}</Name><Properties>{elements}</Properties></Blob>"


def page(*entries, marker=""):
    listing = f"<Blobs>{''.join(entries)}</Blobs><NextMarker>{marker}</NextMarker>"
    return raw_response(200, body=f"\ufeff<EnumerationResults>{listing}</EnumerationResults>".encode())


def written(gate, box, *names):
    """Uploads through the gate, and returns each ETag."""
    return [gate.put(f"{box}/{name}").headers["etag"] for name in names]


def reconcile(gate, box, *options):
    """The exit status, the findings, and the count for each reason not to judge, by its first blob."""
    gate.stop()
    done = gate.cli("reconcile", box, "--json", *options, ok=None)
    unjudged = re.findall(r"^(\d+) not judged: (\w+).* \(first: (.+)\)$", done.stderr, re.MULTILINE)
    found = {item["blob"]: item["finding"] for item in json.loads(done.stdout)}
    return done.returncode, found, {first: (int(count), why) for count, why, first in unjudged}


def test_a_directory_is_accounted_for_by_a_write_below_it(gate, upstream, box):
    etag, *_ = written(gate, box, "a/b/x", "emptied/x", "replaced")
    gate.request("DELETE", f"{box}/emptied/x")
    gate.put(f"{box}/made", b"", {"x-ms-meta-hdi_isfolder": "true"})
    folders = [entry(name, ResourceType="directory") for name in ["a", "a/b", "emptied", "empt", "made", "replaced"]]
    upstream.script = [page(*folders, entry("a/b/x", etag, ResourceType="file"))]
    assert reconcile(gate, box) == (1, {"empt": "unreceipted", "replaced": "content_differs"}, {})
    assert len(upstream.reads()) == 1


def test_a_background_copy_is_known_by_its_id(gate, upstream, box):
    for name in ["running", "ended", "changed", "other"]:
        started = {"etag": '"0xStart"', "x-ms-copy-id": name, "x-ms-copy-status": "pending"}
        upstream.fail(store=False, answer=raw_response(202, started))
        assert gate.request("PUT", f"{box}/{name}", headers={"x-ms-copy-source": f"{gate.url}/{box}/x"}).status == 202
    ended = {"CopyStatus": "success", "CopyCompletionTime": formatdate(NOW, usegmt=True)}
    upstream.script = [
        page(
            entry("running", "0xStart", CopyId="running", CopyStatus="pending"),
            entry("ended", CopyId="ended", **ended),
            entry("changed", modified=NOW + 60, CopyId="changed", **ended),
            entry("other", CopyId="made-around-the-gate", **ended),
        )
    ]
    assert reconcile(gate, box) == (1, {"changed": "unreceipted", "other": "unreceipted"}, {"running": (1, "an")})
    assert "include=copy" in upstream.reads()[0].query


def pretend(gate, upstream, box, *steps):
    """Deletes and restores the container for the ledger alone. Azurite has no restore."""
    for step in steps:
        upstream.fail(store=False, answer=raw_response(202 if step == "delete" else 201))
        if step == "delete":
            assert gate.request("DELETE", f"{box}?restype=container").status == 202
        else:
            headers = {"x-ms-deleted-container-name": step, "x-ms-deleted-container-version": "01D"}
            assert gate.request("PUT", f"{box}?restype=container&comp=undelete", headers=headers).status == 201


def test_a_restored_container_holds_what_it_held(gate, upstream, store, box):
    written(gate, box, "kept", "replaced", "removed")
    pretend(gate, upstream, box, "delete", box)
    assert reconcile(gate, box, "--deep") == (0, {}, {})
    store.upload_blob("replaced", b"other", overwrite=True)
    store.delete_blob("removed")
    assert reconcile(gate, box) == (1, {"replaced": "content_differs", "removed": "missing"}, {})


def test_either_of_two_deleted_containers_may_be_the_restored_one(gate, upstream, store, box):
    written(gate, box, "first")
    pretend(gate, upstream, box, "delete")
    written(gate, box, "second")
    pretend(gate, upstream, box, "delete", box)
    store.delete_blob("second")
    assert reconcile(gate, box, "--deep") == (0, {}, {"second": (1, "absent")})


def test_blobs_from_a_container_of_another_name_are_not_judged(gate, upstream, box):
    pretend(gate, upstream, box, "older-name")
    upstream.script = [page(entry("before", modified=NOW - 60), entry("after", modified=int(time.time()) + 60))]
    assert reconcile(gate, box) == (1, {"after": "unreceipted"}, {"before": (1, "last")})


@pytest.mark.parametrize(
    ("sealed", "why"), [({"AccessTier": "Archive"}, "archived"), ({"CustomerProvidedKeySha256": "a2V5"}, "encrypted")]
)
def test_content_that_cannot_be_read_is_counted_and_not_asked_for(gate, upstream, box, sealed, why):
    a, b = written(gate, box, "a", "b")
    upstream.script = [page(entry("a", a, **sealed), entry("b", b, **sealed))] * 3
    assert reconcile(gate, box) == (0, {}, {})
    assert reconcile(gate, box, "--deep") == (0, {}, {"a": (2, why)})
    assert gate.cli("reconcile", box, "--deep").stdout == "No difference was found, with 2 not judged.\n"
    upstream.script = [page(entry("a", a, **sealed), entry("b", "0xOther", **sealed))]
    assert reconcile(gate, box) == (1, {"b": "unreceipted"}, {})
    assert all("comp=list" in read.query for read in upstream.reads())


def test_a_refused_read_fails_the_run_but_does_not_end_it(gate, upstream, store, box):
    written(gate, box, "a", "b")
    store.upload_blob("b", b"other", overwrite=True)
    upstream.script = [None, raw_response(412), BUSY]
    assert reconcile(gate, box, "--deep") == (1, {"b": "content_differs"}, {"a": (1, "changed")})
    upstream.script = [None, raw_response(403)]
    assert reconcile(gate, box, "--deep", "--prefix", "a") == (1, {}, {"a": (1, "changed")})


def test_a_copy_that_got_no_answer_is_neither_agreed_to_nor_blamed(gate, upstream, box):
    written(gate, box, "x")
    upstream.fail(answer=raw_response(500))
    gate.request("PUT", f"{box}/copy", headers={"x-ms-copy-source": f"{gate.url}/{box}/x"})
    assert reconcile(gate, box) == (1, {}, {"copy": (1, "changed")})


def test_blobs_from_before_the_oldest_record_are_counted(gate, upstream, box):
    written(gate, box, "x")
    gate.stop()
    gate.cli("ledger", "prune", "--older-than", "0s")
    upstream.script = [page(entry("x", modified=NOW - 60))]
    assert reconcile(gate, box) == (0, {}, {"x": (1, "last")})


def test_only_a_name_that_is_marked_as_encoded_is_decoded(gate, upstream, box):
    plain, literal = written(gate, box, "a%2Bb%20c", "100%2525")
    upstream.script = [
        page(entry("a+b%20c", plain, encoded=True), entry("100%25", literal), entry("%EF%BF%BE", encoded=True))
    ]
    assert reconcile(gate, box) == (1, {"\ufffe": "unreceipted"}, {})


def test_a_listing_goes_on_from_its_marker_after_a_failure(gate, upstream, box):
    a, b = written(gate, box, "a", "b")
    upstream.script = [page(entry("a", a), marker="m"), BUSY, b"", BUSY, page(entry("b", b))]
    assert reconcile(gate, box) == (0, {}, {})
    assert [dict(parse_qsl(read.query)).get("marker") for read in upstream.reads()] == [None, *"mmmm"]


@pytest.mark.parametrize(
    ("rest", "error"),
    [
        ([BUSY] * 5, "503 ServerBusy, after 5 tries"),
        ([raw_response(403, {"x-ms-error-code": "AuthorizationFailure"})], "403 AuthorizationFailure"),
        ([page(marker="m")], "the same page again"),
        ([raw_response(200, body=b"<html/>")], "not a listing"),
    ],
    ids=["busy", "refused", "endless", "no listing"],
)
def test_a_listing_that_breaks_off_keeps_its_findings_and_claims_no_more(gate, upstream, box, rest, error):
    written(gate, box, "unlisted")
    upstream.script = [page(entry("smuggled"), marker="m"), *rest]
    assert reconcile(gate, box) == (1, {"smuggled": "unreceipted"}, {})
    assert len(upstream.reads()) == 1 + len(rest)
    upstream.script = [page(marker="m"), *rest]
    done = gate.cli("reconcile", box, "--json", ok=False)
    assert (done.stdout, error in done.stderr) == ("", True)
