"""The C++ and Go SDKs' families, polars, and a token credential: real work, and a refusal."""

import hashlib
import io
import json
import os
import sys
from collections import Counter
from urllib.parse import unquote

import pyarrow.parquet
import pytest
from azure.core.credentials import AccessToken
from azure.core.exceptions import HttpResponseError
from azure.storage.blob import BlobServiceClient

import native_clients
from helpers import content, names
from native_clients import ARROW_BLOCK, MANY, SALES
from programs import HOST, RESTIC_ACCOUNT, as_proxy, proxy_environment, run

LARGE = os.urandom(9 << 20)
GUARDED = {"locked.csv": b"a\n1\n", "secret.csv": b"a\nhidden\n"}
GUARDS = """permit (principal, action, resource);
forbid (principal, action in Action::"read", resource) when { resource.name like "secret*" };
forbid (principal, action, resource) when { resource.name like "locked*" } unless { action in Action::"read" };"""


@pytest.fixture
def gate(new_gate):
    return as_proxy(new_gate())


@pytest.fixture
def guarded(new_gate, store):
    """A gate that keeps one blob from being read, and another from being changed."""
    for name, data in GUARDED.items():
        store.upload_blob(name, data)
    return as_proxy(new_gate(policy=GUARDS))


@pytest.fixture(params=["endpoint", "proxy"])
def route(request):
    return request.param


def job(name, gate, box, route="endpoint"):
    url, env = (f"https://{HOST}", proxy_environment(gate)) if route == "proxy" else (gate.url, {})
    return json.loads(run(sys.executable, native_clients.__file__, name, url, box, env=env))


def stored(store):
    return {name: content(store, name) for name in names(store)}


def parquet(data):
    return pyarrow.parquet.ParquetFile(io.BytesIO(data)).read().to_pydict()


def amounts(store):
    """What the dataset holds, by the folder of each file."""
    files = {name: data for name, data in stored(store).items() if name.startswith("sales/") and data}
    return sorted((unquote(name.split("/")[1]), parquet(data)["amount"]) for name, data in files.items())


def refusals(gate):
    return {(receipt["action"]["category"], receipt["action"]["subject"]) for receipt in gate.receipts("deny")}


def assert_guards_held(gate, upstream, store):
    assert stored(store) == GUARDED
    assert refusals(gate) >= {("read", "secret.csv"), ("write", "locked.csv")}
    assert [request.target for request in upstream.writes()] == []
    assert [request.target for request in upstream.requests if f"{store.container_name}/secret" in request.target] == []


def test_pyarrow_replaces_and_reads_a_partitioned_dataset(gate, store, box, route):
    assert job("pyarrow_dataset", gate, box, route) == SALES
    assert amounts(store) == [("co=Acme Inc.", [1, 2]), ("co=Müller & Söhne", [3])]
    assert gate.receipts("deny") == []


def test_pyarrow_makes_copies_lists_and_deletes_files_and_folders(gate, store, box, route):
    assert job("pyarrow_files", gate, box, route) == ["234", {"co=Acme Inc.": None, "co=Acme Inc./second": 10}]
    assert stored(store) == {"co=Acme Inc./": b"", "co=Acme Inc./second": b"0123456789"}


def test_pyarrow_appends_across_a_restart(gate, store, box, route):
    assert job("pyarrow_append", gate, box, route) == "one\ntwo\n"
    gate.stop()
    assert job("pyarrow_append", gate.start(), box, route) == "one\ntwo\n" * 2
    assert stored(store) == {"log": b"one\ntwo\n" * 2}
    assert [block.size for block in store.get_blob_client("log").get_block_list()[0]] == [4] * 4


def test_pyarrow_flushes_twice(gate, store, box, route):
    assert job("pyarrow_flush", gate, box, route) == [ARROW_BLOCK, 2 * ARROW_BLOCK]
    assert content(store, "stream") == b"a" * ARROW_BLOCK + b"b" * ARROW_BLOCK + b"end"


def test_duckdb_overwrites_csv_and_parquet(gate, store, box, route):
    assert job("duckdb_overwrite", gate, box, route) == [[[2]], [[2]]]
    assert names(store) == ["table.csv", "table.parquet"]
    assert (content(store, "table.csv"), parquet(content(store, "table.parquet"))) == (b"a\n2\n", {"a": [2]})


def test_duckdb_writes_a_file_of_several_blocks(gate, store, box):
    assert job("duckdb_large", gate, box) == [MANY, MANY - 1]
    assert content(store, "large.csv").split() == [b"a", *(b"%d" % number for number in range(MANY))]
    assert len(store.get_blob_client("large.csv").get_block_list()[0]) > 1


def test_polars_writes_and_scans_tables(gate, store, box):
    assert job("polars_tables", gate, box) == [SALES, {"a": [2]}]
    assert amounts(store) == [("co=Acme Inc.", [1, 2]), ("co=Müller & Söhne", [3])]
    assert content(store, "table.csv") == b"a\n2\n"


@pytest.mark.parametrize("client", ["pyarrow", "duckdb", "polars"])
def test_a_native_client_raises_a_refusal(guarded, upstream, store, box, client):
    said = job(f"{client}_refused", guarded, box)
    # The read begins with a HEAD, whose refusal has no message.
    assert "Forbidden" in said["read"]
    assert "forbids put_blob" in said["write"]
    assert_guards_held(guarded, upstream, store)


def test_duckdb_overwrites_and_pyarrow_appends_with_receipts_that_verify(gate, upstream, store, box):
    store.upload_blob("table.parquet", b"last night's table")
    log = store.get_blob_client("log")
    log.stage_block("00000", b"before the gate\n")
    log.commit_block_list(["00000"])

    job("duckdb_overwrite", gate, box)
    job("pyarrow_append", gate, box)
    assert parquet(content(store, "table.parquet")) == {"a": [2]}
    assert content(store, "log") == b"before the gate\none\ntwo\n"

    assert gate.receipts("deny") == []
    writes = [receipt for receipt in gate.receipts() if receipt["action"]["category"] != "read"]
    assert {receipt["action"]["subject"] for receipt in writes} == {"table.csv", "table.parquet", "log"}
    assert len(writes) == len([request for request in upstream.writes() if "blockid=" not in request.target])
    assert {gate.outcome(receipt["seq"]) for receipt in writes} == {"delivered"}
    assert gate.verify().startswith("ok")


@pytest.fixture
def files(tmp_path):
    """A folder to upload, and what it holds."""
    held = {"small": b"hello", "empty": b"", "Acme Inc/large": LARGE}
    for name, data in held.items():
        (path := tmp_path / "files" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return held


def on_disk(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def restic(box, tmp_path):
    def call(gate, *arguments, repository="backup", **options):
        env = proxy_environment(gate) | {
            "AZURE_ACCOUNT_NAME": RESTIC_ACCOUNT,
            "AZURE_ACCOUNT_SAS": "sv=2018-03-28&sig=unused",
            "RESTIC_REPOSITORY": f"azure:{box}:/{repository}",
            "RESTIC_PASSWORD": "a password",
        }
        return run("restic", "--no-cache", *arguments, env=env, cwd=tmp_path, **options).decode()

    return call


def test_restic_backs_up_prunes_and_restores(gate, upstream, store, restic, files, tmp_path):
    restic(gate, "init")
    restic(gate, "backup", "files")
    (tmp_path / "files/small").write_bytes(b"changed")
    restic(gate, "backup", "files")
    restic(gate, "forget", "--keep-last=1", "--prune")
    restic(gate, "restore", "latest", "--target=restored")
    assert on_disk(tmp_path / "restored/files") == files | {"small": b"changed"}

    # restic names each file but its config by the digest of its content.
    repository = {name: data for name, data in stored(store).items() if name != "backup/config"}
    assert [name for name, data in repository.items() if not name.endswith(hashlib.sha256(data).hexdigest())] == []
    kinds = Counter(name.split("/")[1] for name in repository)
    assert (kinds["keys"], kinds["snapshots"], kinds["locks"]) == (1, 1, 0)
    assert sum(map(len, repository.values())) > len(LARGE)
    assert {request.header("x-ms-version") for request in upstream.requests} == {"2018-03-28"}
    assert gate.receipts("deny") == []


def test_restic_reports_a_refusal(new_gate, upstream, store, restic):
    gate = as_proxy(new_gate(policy='permit (principal, action == Action::"list_blobs", resource);'))
    assert "403" in restic(gate, "snapshots", status=1)
    assert "ZeroGatePolicyDenied" in restic(gate, "init", status=1)
    assert refusals(gate) == {("read", "backup/config"), ("write", "")}
    assert (names(store), upstream.writes()) == ([], [])


@pytest.fixture
def azcopy(programs, tmp_path):
    def call(direction, source, target, *options, **more):
        command = ["azcopy", "copy", source, target, f"--from-to={direction}", "--block-size-mb=4", *options]
        return run(*command, env=programs, cwd=tmp_path, **more).decode()

    return call


def test_azcopy_uploads_copies_and_downloads(gate, upstream, store, box, azcopy, files, tmp_path):
    def url(name):
        return f"{gate.url}/{box}/{name}?sig=unused"

    azcopy("LocalBlob", "files", url(""), "--recursive", "--put-md5")
    azcopy("BlobBlob", url("files"), url("copy"), "--recursive", "--as-subdir=false")
    azcopy("BlobLocal", url("copy"), "back", "--recursive", "--as-subdir=false")
    assert stored(store) == {f"{folder}/{name}": data for folder in ["files", "copy"] for name, data in files.items()}
    assert on_disk(tmp_path / "back") == files
    assert [block.size >> 20 for block in store.get_blob_client("copy/Acme Inc/large").get_block_list()[0]] == [4, 4, 1]
    assert gate.receipts("deny") == []


def test_azcopy_reports_a_refusal(guarded, upstream, store, box, azcopy, tmp_path):
    container, locked, leak = (f"{guarded.url}/{box}/{name}?sig=unused" for name in ["", "locked.csv", "leak"])
    # Given the blob's own URL, azcopy takes any refusal of its HEAD for a missing file.
    secret = ["--recursive", "--include-pattern=secret.csv"]
    (tmp_path / "new").write_text("new")
    assert "ZeroGatePolicyDenied" in azcopy("BlobLocal", container, "back", *secret, status=1)
    assert "ZeroGatePolicyDenied" in azcopy("BlobBlob", container, leak, *secret, "--as-subdir=false", status=1)
    assert "ZeroGatePolicyDenied" in azcopy("LocalBlob", "new", locked, status=1)
    assert on_disk(tmp_path / "back") == {}
    assert_guards_held(guarded, upstream, store)


class StaticToken:
    def get_token(self, *_scopes, **_options):
        return AccessToken("the-agents-token", 2**32)


def with_token(gate, box):
    route = {"proxies": {"https": f"http://127.0.0.1:{gate.port}"}, "connection_verify": str(gate.state / "ca.pem")}
    options = {"retry_total": 0, "use_env_settings": False, "max_single_put_size": 1 << 20}
    return BlobServiceClient(f"https://{HOST}", StaticToken(), **route, **options).get_container_client(box)


def test_the_python_sdk_works_with_a_token_that_goes_no_further(gate, upstream, store, box):
    container = with_token(gate, box)
    large = container.upload_blob("large", LARGE, max_concurrency=3)
    assert content(container, "large") == LARGE
    container.get_blob_client("copy").start_copy_from_url(large.url)
    assert container.get_blob_client("copy").get_blob_properties().copy.source == large.url
    part = container.get_blob_client("part")
    part.stage_block_from_url("a", large.url, 2, 5, source_authorization="Bearer the-agents-token")
    part.commit_block_list(["a"])
    container.upload_blob("gone", b"x")
    assert [answer.status_code for answer in container.delete_blobs("gone", "large")] == [202, 202]

    assert stored(store) == {"copy": LARGE, "part": LARGE[2:7]}
    assert "the-agents-token" not in f"{[r.headers for r in upstream.requests]}{gate.export()}{gate.log_text()}"


def test_the_python_sdk_with_a_token_raises_a_refusal(guarded, upstream, store, box):
    container = with_token(guarded, box)
    for call in [lambda: content(container, "secret.csv"), lambda: container.upload_blob("locked.csv", LARGE)]:
        with pytest.raises(HttpResponseError) as refusal:
            call()
        assert (refusal.value.status_code, refusal.value.error_code) == (403, "ZeroGatePolicyDenied")
    assert_guards_held(guarded, upstream, store)
