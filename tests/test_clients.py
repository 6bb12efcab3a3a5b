"""Five stock clients, each with only its endpoint changed."""

import io
import os
import re
import shutil
import sys

import pytest
from adlfs import AzureBlobFileSystem
from obstore.store import AzureStore

from harness.azurite import ACCOUNT
from harness.process import ROOT, TOOLS
from helpers import content, names
from programs import HOST, RESTIC_ACCOUNT, as_proxy, run

LARGE = os.urandom(11 << 20)
STORED = {"small": b"hello", "empty": b"", "streamed": b"streamed", "large": LARGE, "copy": b"hello"}


def node_folder(tmp_path):
    (tmp_path / "node_modules").symlink_to(TOOLS / "node/node_modules")
    return tmp_path


def python_sdk(gate, box, _):
    container = gate.sdk(max_single_put_size=1 << 20).get_container_client(box)
    for name, data in [("small", b"hello"), ("empty", b""), ("streamed", iter([b"stream", b"ed"]))]:
        container.upload_blob(name, data)
    container.upload_blob("large", LARGE, max_concurrency=3, validate_content=True)
    assert container.download_blob("large", validate_content=True).readall() == LARGE
    container.get_blob_client("copy").start_copy_from_url(container.get_blob_client("small").url)
    for name in ["gone", "batch 1", "batch 2"]:
        container.upload_blob(name, b"x")
    container.delete_blob("gone")
    assert [part.status_code for part in container.delete_blobs("batch 1", "batch 2")] == [202, 202]
    return names(container)


def js_sdk(gate, box, tmp_path):
    (tmp_path / "large").write_bytes(LARGE)
    script = shutil.copy(ROOT / "tests/node/client.mjs", node_folder(tmp_path))
    return run("node", script, gate.url, box, tmp_path / "large").decode().splitlines()


def obstore(gate, box, _):
    store = AzureStore(
        box, account_name=ACCOUNT, endpoint=gate.url, skip_signature=True, client_options={"allow_http": True}
    )
    for name, data in [("small", b"hello"), ("empty", b""), ("streamed", iter([b"stream", b"ed"])), ("large", LARGE)]:
        store.put(name, data)
    assert store.get("large").bytes() == LARGE
    assert store.get_range("small", start=1, end=3) == b"el"
    store.copy("small", "moved")
    store.rename("moved", "copy")
    store.put("gone", io.BytesIO(b"x"), mode="create")
    store.delete("gone")
    return [entry["path"] for entry in store.list().collect()]


def adlfs(gate, box, _):
    fs = AzureBlobFileSystem(connection_string=f"BlobEndpoint={gate.url}", anon=True, skip_instance_cache=True)
    fs.pipe_file(f"{box}/small", b"hello")
    for name, data in [("empty", b""), ("streamed", b"streamed"), ("large", LARGE), ("folder/gone", b"x")]:
        with fs.open(f"{box}/{name}", "wb", block_size=5 << 20) as file:
            file.write(data)
    with fs.open(f"{box}/large") as file:
        assert file.read() == LARGE
    fs.cp_file(f"{box}/small", f"{box}/moved")
    fs.mv(f"{box}/moved", f"{box}/copy")
    assert (fs.isdir(f"{box}/folder"), fs.exists(f"{box}/folder/"), fs.exists(f"{box}/none/")) == (True, True, False)
    fs.rm(f"{box}/folder", recursive=True)
    return [path.removeprefix(f"{box}/") for path in fs.ls(box, invalidate_cache=True)]


def rclone(gate, box, tmp_path):
    env = {"RCLONE_CONFIG_GATE_TYPE": "azureblob", "RCLONE_CONFIG_GATE_SAS_URL": gate.url, "RCLONE_CONFIG": "/dev/null"}

    def call(*arguments, **options):
        return run("rclone", "--retries=1", *arguments, env=env, **options)

    (files := tmp_path / "files").mkdir()
    for name in ["small", "empty", "large"]:
        (files / name).write_bytes(STORED[name])
    call("copy", files, f"gate:{box}")
    call("check", files, f"gate:{box}")
    call("rcat", "--streaming-upload-cutoff=1b", f"gate:{box}/streamed", input=b"streamed")
    assert call("cat", f"gate:{box}/large") == LARGE
    call("copyto", f"gate:{box}/small", f"gate:{box}/moved")
    call("moveto", f"gate:{box}/moved", f"gate:{box}/copy")
    call("copy", files / "small", f"gate:{box}/folder")
    call("delete", f"gate:{box}/folder")
    return call("lsf", f"gate:{box}").decode().splitlines()


@pytest.mark.parametrize("client", [python_sdk, js_sdk, obstore, adlfs, rclone])
def test_a_client_uploads_downloads_lists_copies_and_deletes(gate, upstream, store, box, tmp_path, client):
    assert client(gate, box, tmp_path) == sorted(STORED)
    assert {name: content(store, name) for name in names(store)} == STORED
    receipts = gate.receipts()
    assert [receipt["detail"] for receipt in receipts if receipt["decision"] != "execute"] == []
    # A block goes up under its list's receipt, and each part of a batch under its own.
    assert len([request for request in upstream.requests if "blockid=" not in request.target]) == len(receipts)
    assert not [request.target for request in upstream.requests if "comp=batch" in request.target]


SNIPPETS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/clients.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("language", "code"), SNIPPETS, ids=[re.search(r"daily/(\w+)", code)[1] for _, code in SNIPPETS]
)
def test_the_docs_snippet_works(new_gate, store, box, programs, tmp_path, language, code):
    gate = as_proxy(new_gate())
    shutil.copy(gate.state / "ca.pem", tmp_path)
    code = code.replace(":10100", f":{gate.port}").replace("reports", box)
    code = code.replace("myaccount.blob.core.windows.net", HOST).replace("=myaccount", f"={RESTIC_ACCOUNT}")
    interpreter = {"python": [sys.executable, "-c"], "js": ["node", "--input-type=module", "-e"], "sh": ["bash", "-ec"]}
    printed = run(*interpreter[language], code, cwd=node_folder(tmp_path), env=programs)
    if "restic" in code:
        assert (printed.splitlines()[-1], "daily/restic/config" in names(store)) == (b"hello", True)
    else:
        assert [content(store, name) for name in names(store)] == [b"hello\n" if ".csv" in code else b"hello"]
