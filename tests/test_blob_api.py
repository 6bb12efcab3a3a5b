"""The Blob API behaves through the gate as it does without it."""

import datetime
import gzip
import uuid

import pytest
from azure.core import MatchConditions
from azure.core.exceptions import HttpResponseError
from azure.storage.blob import AccessPolicy, ContentSettings, RetentionPolicy

from harness.azurite import ACCOUNT
from helpers import EXECUTED, content, names

LEASE, NEXT_LEASE = str(uuid.UUID(int=1)), str(uuid.UUID(int=2))
# These differ between any two runs.
VOLATILE = {
    "client_request_id", "container", "copy_id", "creation_time", "date", "etag", "last_modified", "request_id",
    "snapshot", "blob_tier_change_time", "completion_time", "id", "source", "container_name", "_container",
}  # fmt: skip


def plain(value):
    if hasattr(value, "items") and not isinstance(value, type):
        return {key: plain(item) for key, item in value.items() if key not in VOLATILE}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return plain(vars(value)) if hasattr(value, "__dict__") and not isinstance(value, str) else value


def scenario(service, name):
    """Yields a label and a call for each step."""
    box = service.get_container_client(name)
    blob, log, disk, blocks = (box.get_blob_client(name) for name in ["dir/blob", "log", "disk", "blocks"])
    settings = ContentSettings("text/csv", "gzip", "nl", "attachment", "no-cache")
    expiry = datetime.datetime(2099, 1, 1, tzinfo=datetime.UTC)

    yield "create container", lambda: box.create_container(metadata={"Team": "a"})
    yield "create it again", box.create_container
    yield "set container metadata", lambda: box.set_container_metadata({"Team_2": "b", "team2": ""})
    yield "set acl", lambda: box.set_container_access_policy({"p": AccessPolicy("r", expiry, expiry)}, "blob")
    yield "get acl", box.get_container_access_policy
    yield "container lease", lambda: box.acquire_lease(lease_id=LEASE).release()
    yield "container properties", lambda: {**box.get_container_properties(), "name": ""}
    yield "list containers", lambda: [c.metadata for c in service.list_containers(name, include_metadata=True)]
    yield "account", service.get_account_information
    yield "set service", lambda: service.set_service_properties(delete_retention_policy=RetentionPolicy(False))
    yield "get service", service.get_service_properties

    upload = {"metadata": {"MixedCase": "a  b"}, "tags": {"k 1": "v=1"}, "content_settings": settings}
    yield "upload", lambda: blob.upload_blob(gzip.compress(b"a,b", mtime=0), **upload)
    yield "no overwrite", lambda: blob.upload_blob(b"x")
    yield "download", lambda: blob.download_blob(decompress=False).readall()
    yield "bad range", lambda: blob.download_blob(offset=9999).readall()
    yield (
        "unchanged",
        lambda: blob.download_blob(etag=blob.get_blob_properties().etag, match_condition=MatchConditions.IfModified),
    )
    yield "wrong etag", lambda: blob.set_blob_metadata({}, etag='"0x1"', match_condition=MatchConditions.IfNotModified)
    yield "properties", blob.get_blob_properties
    yield "absent", box.get_blob_client("absent").get_blob_properties
    yield "snapshot", lambda: box.get_blob_client("dir/blob", blob.create_snapshot({"s": "1"})).get_blob_properties()
    yield "set properties", lambda: blob.set_http_headers(ContentSettings("text/plain"))
    yield "set metadata", lambda: blob.set_blob_metadata({"i_": "1", "i0": "2", "IA": "3"})
    yield "set tags", lambda: blob.set_blob_tags({"stage": name[:1]})
    yield "get tags", blob.get_blob_tags
    yield "find by tags", lambda: [found.name for found in box.find_blobs_by_tags(f"stage = '{name[:1]}'")]
    yield "tier", lambda: blob.set_standard_blob_tier("Cool")
    yield "lease", lambda: blob.acquire_lease(lease_id=LEASE).change(NEXT_LEASE)
    yield "write without the lease", lambda: blob.set_blob_metadata({})
    yield "write with it", lambda: blob.set_blob_metadata({"Leased": "yes"}, lease=NEXT_LEASE)
    yield "break it", lambda: blob.acquire_lease(lease_id=NEXT_LEASE).break_lease(0)
    yield "delete with snapshots", blob.delete_blob

    yield "create append blob", log.create_append_blob
    yield "append twice", lambda: [log.append_block(b"line\n") for _ in range(2)]
    yield "append at a wrong place", lambda: log.append_block(b"x", appendpos_condition=1)
    yield "seal", log.seal_append_blob
    for kind in ["AppendBlob", "PageBlob"]:
        yield f"upload {kind}", lambda kind=kind: box.upload_blob(kind, b"x" * 512, kind, metadata={"A": "b"}).blob_name
    yield "create page blob", lambda: disk.create_page_blob(2048, sequence_number=3)
    yield "put pages", lambda: disk.upload_page(b"p" * 1024, 512, 1024)
    yield "clear a page", lambda: disk.clear_page(512, 512)
    yield "page ranges", lambda: list(disk.list_page_ranges())
    yield "resize", lambda: disk.resize_blob(4096)
    yield "sequence number", lambda: disk.set_sequence_number("increment")

    yield "stage", lambda: [blocks.stage_block(id, data) and None for id, data in [("b", b"2"), ("a", b"11")]]
    yield "staged", lambda: sorted((b.id, b.size) for b in blocks.get_block_list("uncommitted")[1])
    yield "commit", lambda: bool(blocks.commit_block_list(["a", "b"], metadata={"In": "blocks"})["etag"])
    yield "committed blocks", lambda: [block.id for block in blocks.get_block_list()[0]]
    yield "blocks md5", lambda: bool(blocks.get_blob_properties().content_settings.content_md5)
    yield "copy", lambda: box.get_blob_client("copy").start_copy_from_url(blob.url)
    yield "copy of nothing", lambda: box.get_blob_client("copy").start_copy_from_url(blob.url + "-absent")
    yield "batch tier", lambda: [part.status_code for part in box.set_standard_blob_tier_blobs("Cool", "blocks")]
    yield "hierarchy", lambda: [item.name for item in box.walk_blobs()]
    yield (
        "pages of a listing",
        lambda: [[b.name for b in page] for page in box.list_blobs(results_per_page=2).by_page()],
    )
    yield "delete snapshots", lambda: blob.delete_blob(delete_snapshots="only")


def play(service, name, direct):
    results = {}
    for label, call in scenario(service, name):
        try:
            results[label] = plain(call())
        except HttpResponseError as error:
            results[label] = (error.status_code, error.error_code)
    stored = direct.get_container_client(name)
    for blob in stored.list_blobs(include=["metadata", "tags", "snapshots"]):
        results[f"stored {blob.name}"] = plain(blob), stored.download_blob(blob.name, decompress=False).readall()
    service.delete_container(name)
    return results | {"deleted": not stored.exists()}


def test_one_scenario_gives_the_same_results_and_state(new_gate, azurite, box):
    gate = new_gate(azurite.port).start()
    direct = play(azurite.client(), f"{box}-direct", azurite.client())
    gated = play(gate.sdk(), f"{box}-gated", azurite.client())

    differences = {label: (direct[label], gated.get(label)) for label in direct if direct[label] != gated.get(label)}
    assert differences == {}
    assert (len(gated), gated["deleted"]) == (len(direct), True)
    failed = [label for label, result in direct.items() if isinstance(result, tuple) and isinstance(result[0], int)]
    assert len(failed) == 10, failed
    assert {receipt["decision"] for receipt in gate.receipts()} == {"execute"}


AWKWARD = [
    "a b",
    "a#b",
    "a?b",
    "a%b",
    "a%20b",
    "a%2Fb",
    "a+b",
    "é/日本/😀",
    "&=;,:@!$'()*[]",
    '<b>"',
    ".hidden",
    "a..b",
    " lead",
    "dir/",
    "a//b",
    "co=Acme Inc./part.parquet",
    "dot.",
    "x" * 1024,
]


def test_awkward_names_round_trip(gate, store, box):
    container = gate.sdk().get_container_client(box)
    for name in AWKWARD:
        container.upload_blob(name, name.encode())
        assert content(store, name) == content(container, name) == name.encode()
    assert names(container) == names(store) == sorted(AWKWARD)
    assert [
        receipt["action"]["subject"] for receipt in gate.receipts() if receipt["action"]["category"] == "write"
    ] == AWKWARD


REFUSED = [
    "a/../b",
    "a/%2E%2E/b",
    "%2E/b",
    ".%2Fb",
    "../x",
    "a/.../b",
    "a%5C..%5Cb",
    "/",
    "a%00b",
    "a%zz",
    "%FF",
    "x" * 1025,
]


def test_names_that_could_leave_their_folder_or_are_invalid_are_refused(gate, upstream, box):
    for name in REFUSED:
        assert gate.put(f"{box}/{name}").verdict == (400, "request_unsupported"), name
    assert (upstream.bytes, len(gate.receipts("deny"))) == (0, len(REFUSED))


@pytest.mark.parametrize(
    "rule", ['resource.name like "secret/*"', 'resource.name == "secret/a"', 'context.source.name == "secret/a"']
)
def test_a_forbid_holds_for_every_name_that_azure_could_read(deploy, upstream, box, rule):
    gate, _ = deploy(f"permit (principal, action, resource); forbid (principal, action, resource) when {{ {rule} }};")
    for name in ["secret./a", "secret%5Ca", "/secret/a", "secret//a", "secret/a.", "secret/a/", "secret../a./"]:
        answers = [gate.request("PUT", f"{box}/loot", headers={"x-ms-copy-source": f"{gate.url}/{box}/{name}"})]
        if "source" not in rule:
            answers += [
                gate.put(f"{box}/{name}"),
                gate.request("GET", f"{box}/{name}"),
                gate.request("HEAD", f"{box}/{name}"),
            ]
        assert {answer.verdict for answer in answers} == {(403, "policy_denied")}, name
    assert (upstream.bytes, gate.put(f"{box}/open./a").verdict) == (0, EXECUTED)


@pytest.mark.parametrize(
    ("path", "headers", "needs"),
    [
        ("/x", {"x-ms-blob-type": "BlockBlob", "x-ms-legal-hold": "TRUE"}, "set_legal_hold"),
        ("/x", {"x-ms-blob-type": "BlockBlob", "x-ms-immutability-policy-mode": "locked"}, "set_immutability_policy"),
        ("/x?comp=blocklist", {"x-ms-legal-hold": "true"}, "set_legal_hold"),
        ("-public?restype=container", {"x-ms-blob-public-access": "container"}, "set_container_acl"),
    ],
)
def test_retention_and_public_access_need_the_administer_action(new_gate, upstream, box, path, headers, needs):
    gate = new_gate(policy='permit (principal, action in Action::"write", resource);').start()
    answer = gate.request("PUT", box + path, b"<BlockList/>" if "blocklist" in path else None, headers)
    assert (answer.verdict, f"no policy permits {needs}" in answer.text, upstream.bytes) == (
        (403, "policy_denied"),
        True,
        0,
    )
    assert gate.put(f"{box}/x", headers={"x-ms-legal-hold": "false"}).verdict == EXECUTED


def test_a_version_is_bound_and_forwarded(new_gate, upstream, box):
    policy = 'permit (principal, action, resource) unless { context.query.hasTag("deletetype") };'
    gate = new_gate(policy=policy).start()
    assert gate.request("DELETE", f"{box}/x?versionid=1&deletetype=Permanent").verdict == (403, "policy_denied")
    gate.request("GET", f"{box}/x?versionid=2026-01-01T00:00:00.0000000Z")
    assert [r.target for r in upstream.requests] == [f"/{ACCOUNT}/{box}/x?versionid=2026-01-01T00%3A00%3A00.0000000Z"]


def test_a_probe_of_a_folder_needs_the_name_without_its_slash_too(new_gate, upstream, box):
    gate = new_gate(policy='permit (principal, action, resource) unless { resource.name == "secret" };').start()
    probes = [gate.request("HEAD", f"{box}/{name}").status for name in ["secret/", "secret//", "/", "open/"]]
    assert (probes, [request.target for request in upstream.requests]) == (
        [403, 403, 400, 404],
        [f"/{ACCOUNT}/{box}/open/"],
    )
    assert set(gate.receipts()[-1]["action"]["metadata"]) == {"body_bytes", "body_sha256", "source"}
