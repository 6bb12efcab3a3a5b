"""The gate as the agent's HTTPS_PROXY. Every name is under .test, or is loopback."""

import base64
import contextlib
import datetime
import os
import shutil
import socket
import ssl
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from harness.azurite import ACCOUNT, OTHER_ACCOUNT
from harness.gate import BLOCK_BLOB
from harness.issuer import make_server_certificate
from harness.process import TOOLS, clean_environment, wait_for
from harness.recorder import raw_response
from harness.service import send, zerogate
from helpers import EXECUTED, connect, content, names, raw, read_answer

HOST, OTHER_HOST = f"{ACCOUNT}.blob.test", f"{OTHER_ACCOUNT}.blob.test"
DFS, OTHER_DFS = f"{ACCOUNT}.dfs.test", f"{OTHER_ACCOUNT}.dfs.test"


@pytest.fixture
def proxy(new_gate):
    def make(**config):
        gate = new_gate(**config)
        return gate.configure(accounts=[gate.account(hosts=[HOST]), gate.account(OTHER_ACCOUNT, hosts=[OTHER_HOST])])

    return make


def strict(ca_file):
    """Verifies as Python 3.13 does by default."""
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def tunnel(gate, target):
    connection = connect(gate, f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n".encode())
    return connection, read_head(connection)


def read_head(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        assert (byte := connection.recv(1)), head
        head += byte
    return head.decode()


def intercepted(gate, ca_file=None, server_name=HOST, host=HOST, path="/box/x"):
    secure = strict(ca_file or gate.state / "ca.pem").wrap_socket(
        tunnel(gate, f"{HOST}:443")[0], server_hostname=server_name
    )
    with secure:
        head = f"PUT {path} HTTP/1.1\r\nHost: {host}\r\nx-ms-blob-type: BlockBlob\r\nContent-Length: 4\r\n\r\n"
        secure.sendall(head.encode() + b"data")
        return read_answer(secure)


CLIENTS = {
    "python": (
        "REQUESTS_CA_BUNDLE",
        [sys.executable, "-c"],
        """from azure.storage.blob import BlobServiceClient
box = BlobServiceClient("URL").get_container_client("BOX")
blob = box.upload_blob("x", b"data", overwrite=True)
box.get_blob_client("copy").start_copy_from_url(blob.url)
box.delete_blobs("copy")""",
    ),
    "js": (
        "NODE_EXTRA_CA_CERTS",
        ["node", "--input-type=module", "-e"],
        """import { BlobServiceClient } from "@azure/storage-blob";
await new BlobServiceClient("URL").getContainerClient("BOX").getBlockBlobClient("x").upload("data", 4);""",
    ),
    "obstore": (
        "SSL_CERT_FILE",
        [sys.executable, "-c"],
        f"""from obstore.store import AzureStore
AzureStore("BOX", account_name="{ACCOUNT}", endpoint="URL", skip_signature=True).put("x", b"data")""",
    ),
    "adlfs": (
        "SSL_CERT_FILE",
        [sys.executable, "-c"],
        """from adlfs import AzureBlobFileSystem
AzureBlobFileSystem(connection_string="BlobEndpoint=URL", anon=True).pipe_file("BOX/x", b"data")""",
    ),
    "rclone": (
        "SSL_CERT_FILE",
        ["bash", "-c"],
        "printf data | RCLONE_AZUREBLOB_SAS_URL=URL rclone --config= rcat :azureblob:BOX/x",
    ),
    "curl": (
        "CURL_CA_BUNDLE",
        ["bash", "-c"],
        "curl -fsS -X PUT -H 'x-ms-blob-type: BlockBlob' -H content-type: -d data URL/BOX/x",
    ),
}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_keeps_its_real_url_and_gets_the_same_fingerprint(proxy, store, box, client):
    gate, (variable, command, code) = proxy().start(), CLIENTS[client]
    env = clean_environment({"HTTPS_PROXY": f"http://127.0.0.1:{gate.port}", variable: str(gate.state / "ca.pem")})
    code = code.replace("_URL", "_\0").replace("URL", f"https://{HOST}").replace("\0", "URL").replace("BOX", box)
    subprocess.run([*command, code], env=env, cwd=TOOLS / "node", check=True, timeout=60)
    assert (names(store), content(store, "x")) == (["x"], b"data")

    [through_tunnel] = [receipt for receipt in gate.receipts() if receipt["action"]["operation"] == "put_blob"]
    metadata = {
        name: value for name, value in through_tunnel["action"]["metadata"]["headers"].items() if "-meta-" in name
    }
    kind = {"content-type": "application/octet-stream"}
    in_path_style = gate.prepare(f"{box}/x", headers=BLOCK_BLOB | metadata | kind)["pass"]["action_binding"]
    assert in_path_style["canonical_action"] == through_tunnel["action"]


def test_tunnel_target_server_name_and_host_must_agree(proxy, upstream, box):
    gate = proxy().start()
    assert intercepted(gate, server_name=OTHER_HOST).status == 421
    for host in [OTHER_HOST, "127.0.0.1", f"{HOST}:8443"]:
        assert intercepted(gate, host=host).verdict == (400, "request_unsupported")
    assert intercepted(gate, host=OTHER_HOST, path=f"https://{OTHER_HOST}/box/x").status == 400
    assert upstream.bytes == 0
    assert intercepted(gate, host=f"{HOST.upper()}:443", path=f"/{box}/x").verdict == EXECUTED


def test_a_plain_proxy_request_is_governed_too(proxy, store, box):
    gate = proxy().start()
    for url in [f"http://{HOST}/{box}/a", f"{gate.url}/{box}/b"]:
        assert send(gate.connection(), "PUT", url, b"data", BLOCK_BLOB).verdict == EXECUTED
    assert send(gate.connection(), "PUT", f"http://{HOST}/{box}/a/../c", b"data", BLOCK_BLOB).status == 400
    assert names(store) == ["a", "b"]


@pytest.fixture
def model_api():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.calls.append((self.path, dict(self.headers), self.rfile.read(int(self.headers["content-length"]))))
            self.wfile.write(raw_response(200, body=b"completion"))

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.calls, server.target = [], f"localhost:{server.server_address[1]}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()


LOOPBACK = ["127.0.0.0/8", "::1/128"]


def test_a_tunnel_needs_a_rule_and_a_permitted_range(proxy, model_api):
    for egress, why in [
        ({"allow_networks": LOOPBACK}, "not in egress.tunnels"),
        ({"tunnels": [model_api.target]}, "private or link-local"),
    ]:
        gate = proxy(egress=egress).start()
        head = tunnel(gate, model_api.target)[1]
        assert (head[:12], why in head) == ("HTTP/1.1 403", True)
        assert send(gate.connection(), "POST", f"http://{model_api.target}/v1", b"prompt").status == 403
        assert gate.metric("unmediated_tunnels_total", result="refused") == 2
    assert model_api.calls == []


def test_an_allowed_tunnel_is_logged_and_counted_as_unmediated(proxy, model_api):
    gate = proxy(egress={"tunnels": [model_api.target], "allow_networks": LOOPBACK}).start()
    tunnelled = gate.connection()
    tunnelled.set_tunnel(model_api.target)
    assert send(tunnelled, "POST", "/v1", b"prompt").text == "completion"
    assert (
        send(gate.connection(), "POST", f"http://{model_api.target}/v1?q", b"prompt", {"Proxy-Authorization": "x"}).text
        == "completion"
    )

    assert [(path, body, "Proxy-Authorization" in headers) for path, headers, body in model_api.calls] == [
        ("/v1", b"prompt", False),
        ("/v1?q", b"prompt", False),
    ]
    assert gate.metric("unmediated_tunnels_total", result="opened", rule=model_api.target) == 2
    wait_for(
        lambda: (
            gate.metric("unmediated_bytes_total", direction="received") > 20
            and len(gate.logs("unmediated tunnel")) == 2
        )
    )
    with tunnel(gate, model_api.target)[0]:
        assert (gate.receipts(), gate.stop()) == ([], 0)


@pytest.fixture(params=["plain", "tls"])
def eager(request, proxy, model_api, tmp_path):
    """A gate with each kind of listener, and a way to send it a CONNECT and more in one write."""
    listen = {"tls": make_server_certificate(tmp_path)} if request.param == "tls" else {}
    gate = proxy(listen=listen, egress={"tunnels": [model_api.target], "allow_networks": LOOPBACK}).start()

    def open_with(target, version, early):
        connection = connect(gate)
        if listen:
            connection = strict(tmp_path / "ca.pem").wrap_socket(connection, server_hostname="127.0.0.1")
        connection.sendall(f"CONNECT {target} {version}\r\nHost: {target}\r\n\r\n".encode() + early)
        assert read_head(connection).startswith("HTTP/1.1 200")
        return connection

    return gate, open_with


CONNECT_FORMS = [
    "HTTP/1.1",
    "HTTP/1.0",
    "HTTP/1.1\r\nConnection: close",
    "HTTP/1.1\r\nContent-Length: 5",
    "HTTP/1.1\r\nTransfer-Encoding: chunked",
]


def test_a_client_hello_may_come_with_its_connect(eager, upstream, box):
    gate, open_with = eager
    for form in CONNECT_FORMS:
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        secure = strict(gate.state / "ca.pem").wrap_bio(incoming, outgoing, server_hostname=HOST)
        with pytest.raises(ssl.SSLWantReadError):
            secure.do_handshake()
        with open_with(f"{HOST}:443", form, outgoing.read()) as connection:
            drive(connection, incoming, outgoing, secure.do_handshake)
            head = f"PUT /{box}/x HTTP/1.1\r\nHost: {HOST}\r\nx-ms-blob-type: BlockBlob\r\nContent-Length: {len(form)}"
            secure.write(f"{head}\r\n\r\n{form}".encode())
            assert drive(connection, incoming, outgoing, secure.read).startswith(b"HTTP/1.1 201")
    assert [request.body.decode() for request in upstream.writes()] == CONNECT_FORMS


def drive(connection, incoming, outgoing, step):
    """Carries TLS records both ways until `step` has what it needs."""
    while True:
        try:
            return step()
        except ssl.SSLWantReadError:
            if outgoing.pending:
                connection.sendall(outgoing.read())
            assert (received := connection.recv(1 << 16))
            incoming.write(received)


def test_a_tunnel_carries_the_bytes_that_came_with_its_connect(eager, model_api):
    body = os.urandom(40_000)
    early = f"POST /v1 HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body
    for form in CONNECT_FORMS:
        with eager[1](model_api.target, form, early) as connection:
            assert read_answer(connection).text == "completion"
    assert [received for _, _, received in model_api.calls] == [body] * len(CONNECT_FORMS)


def test_the_stop_switch_closes_tunnels(proxy, model_api):
    gate = proxy(egress={"tunnels": [model_api.target], "allow_networks": LOOPBACK}).start()
    connection, head = tunnel(gate, model_api.target)
    gate.cli("revoke", "--all")
    assert (head[:12], connection.recv(1)) == ("HTTP/1.1 200", b"")
    assert "everything is stopped" in tunnel(gate, model_api.target)[1]


def test_the_stop_switch_ends_a_plain_proxy_answer_too(proxy):
    with socket.create_server(("127.0.0.1", 0)) as server:
        target = f"localhost:{server.getsockname()[1]}"
        gate = proxy(egress={"tunnels": [target], "allow_networks": LOOPBACK}).start()
        connection = connect(gate, f"GET http://{target}/stream HTTP/1.1\r\nHost: {target}\r\n\r\n".encode())
        server.settimeout(30)
        with server.accept()[0] as host:
            host.sendall(b"H")
            assert connection.recv(1) == b"H"
            gate.cli("revoke", "--all")
            assert connection.recv(1) == b""


def test_no_tunnel_reaches_a_governed_account(proxy, upstream):
    targets = [f"{host}:{upstream.port}" for host in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"]]
    gate = proxy(egress={"tunnels": [*targets, "*.test:443"], "allow_networks": LOOPBACK}).start()
    for target in [*targets, f"{ACCOUNT}-secondary.dfs.test:443", f"{DFS}.:443", f"{HOST}.:443"]:
        head = tunnel(gate, target)[1]
        assert (head[:12], "governed account" in head) == ("HTTP/1.1 403", True), target
    assert (
        raw(gate, f"GET http://{targets[0]}/{ACCOUNT}/box/x HTTP/1.1\r\nHost: {targets[0]}\r\n\r\n".encode()).status
        == 403
    )
    assert upstream.connections == []


def test_the_ca_cannot_vouch_for_any_other_name(proxy, tmp_path):
    gate = proxy().start()
    constraints = x509.load_pem_x509_certificate(
        (gate.state / "ca.pem").read_bytes()
    ).extensions.get_extension_for_class(x509.NameConstraints)
    assert (constraints.critical, [name.value for name in constraints.value.permitted_subtrees]) == (
        True,
        [HOST, OTHER_HOST, DFS, OTHER_DFS],
    )
    for host in ["bank.test", "127.0.0.1"]:
        assert (
            "cannot vouch"
            in zerogate(
                "certs", "server", "--ca-dir", gate.state, "--host", host, "--out", tmp_path / "x", ok=False
            ).stderr
        )
    gate.stop()
    assert (
        "cannot vouch for new.blob.test"
        in gate.configure(accounts=[gate.account(hosts=["new.blob.test"])]).cli("check", ok=False).stderr
    )


def test_python_3_13_accepts_the_certificates(proxy, box):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    python = next(pyenv.glob("versions/3.1[3-9]*/bin/python"), None) or shutil.which("python3.13")
    if not python:
        pytest.skip("Python 3.13 is not installed; the other tests set its verification flags")
    gate = proxy().start()
    code = f"import urllib.request as u; print(u.urlopen('https://{HOST}/_zerogate/v1/status').status)"
    env = clean_environment(
        {"HTTPS_PROXY": f"http://127.0.0.1:{gate.port}", "SSL_CERT_FILE": str(gate.state / "ca.pem")}
    )
    assert subprocess.run([python, "-c", code], env=env, capture_output=True, text=True).stdout == "200\n"


def cert_manager_ca(folder, key, only=()):
    """Writes a CA as cert-manager does: tls.crt, and tls.key in PKCS#1 or SEC1."""
    name, now = (
        x509.Name.from_rfc4514_string(f"CN={base64.b32encode(os.urandom(5)).decode()}"),
        datetime.datetime.now(datetime.UTC),
    )
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
    builder = builder.add_extension(x509.BasicConstraints(True, None), True)
    builder = builder.add_extension(x509.KeyUsage(True, False, False, False, False, True, False, False, False), True)
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
    if only:
        builder = builder.add_extension(x509.NameConstraints([x509.DNSName(host) for host in only], None), True)
    pem = serialization.Encoding.PEM
    (folder / "tls.crt").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "tls.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption())
    )
    return {"cert_file": folder / "tls.crt", "key_file": folder / "tls.key"}


def test_a_ca_from_cert_manager_loads_and_reloads(proxy, tmp_path, box):
    def accepted():
        try:
            return intercepted(gate, tmp_path / "tls.crt", path=f"/{box}/x").verdict == EXECUTED
        except ssl.SSLCertVerificationError:
            return False

    gate = proxy(egress={"ca": cert_manager_ca(tmp_path, rsa.generate_private_key(65537, 2048))}).start()
    assert (accepted(), (gate.state / "ca.pem").exists()) == (True, False)
    cert_manager_ca(tmp_path, ec.generate_private_key(ec.SECP256R1()))
    wait_for(accepted)


PROBE = "/box/?action=getAccessControl"


def ask(gate, host, method, target, ca_file=None):
    connection = tunnel(gate, f"{host}:443")[0]
    with strict(ca_file or gate.state / "ca.pem").wrap_socket(connection, server_hostname=host) as secure:
        head = f"{method} {target} HTTP/1.1\r\nHost: {host}\r\nx-ms-blob-type: BlockBlob\r\nContent-Length: 0\r\n\r\n"
        secure.sendall(head.encode())
        return read_answer(secure, method)


def test_the_namespace_probe_is_answered_on_the_dfs_name_as_on_the_blob_name(proxy, upstream):
    gate = proxy().start()
    answers = [ask(gate, host, "HEAD", PROBE) for host in [HOST, DFS, OTHER_DFS.upper()]]
    answers.append(send(gate.connection(), "HEAD", f"http://{DFS}{PROBE}"))
    assert {(answer.status, answer.headers["x-zerogate-detail"]) for answer in answers} == {
        (400, answers[0].headers["x-zerogate-detail"])
    }
    assert (upstream.bytes, "warning" in gate.cli("check").stdout) == (0, False)


@pytest.mark.parametrize("mode", ["enforce", "shadow"])
def test_nothing_else_is_served_on_the_dfs_name(proxy, upstream, mode):
    gate = proxy(mode=mode).start()
    calls = [("PUT", "/box/x"), ("PUT", "/box/x?resource=file"), ("DELETE", "/box/x?recursive=true"), ("GET", PROBE)]
    calls += [("HEAD", "/box/x"), ("HEAD", "/box/x?action=getStatus"), ("HEAD", "/box/x?a=action=getAccessControl")]
    for method, target in calls:
        for answer in [ask(gate, DFS, method, target), send(gate.connection(), method, f"http://{DFS}{target}")]:
            assert (answer.verdict, "Data Lake" in str(answer.headers)) == ((400, "request_unsupported"), True)
    assert upstream.bytes == 0
    assert {receipt["action"]["target"] for receipt in gate.receipts()} == {f"{ACCOUNT}/box"}


def test_a_dfs_name_that_is_configured_is_a_governed_host_like_any_other(new_gate, store, box):
    gate = new_gate()
    gate.configure(accounts=[gate.account(hosts=[HOST, DFS])]).start()
    assert (ask(gate, DFS, "PUT", f"/{box}/x").verdict, names(store)) == (EXECUTED, ["x"])


def test_a_ca_for_the_blob_hosts_alone_still_serves_them(proxy, tmp_path, store, box):
    ca = cert_manager_ca(tmp_path, ec.generate_private_key(ec.SECP256R1()), only=[HOST, OTHER_HOST, OTHER_DFS])
    gate = proxy()
    gate.state.mkdir(mode=0o700)
    ca["cert_file"].rename(gate.state / "ca.pem")
    ca["key_file"].rename(gate.state / "ca.key")
    advice = f"cannot vouch for {DFS}, which pyarrow calls under HTTPS_PROXY; remove ca.pem and ca.key"
    assert advice in gate.cli("check").stdout
    assert advice in gate.start().logs("a dfs name is not intercepted")[0]["warning"]
    assert (intercepted(gate, path=f"/{box}/x").verdict, names(store)) == (EXECUTED, ["x"])
    head = tunnel(gate, f"{DFS}:443")[1]
    assert (head[:12], advice in head, ask(gate, OTHER_DFS, "HEAD", PROBE).status) == ("HTTP/1.1 403", True, 400)

    gate.stop()
    for name in ["ca.pem", "ca.key"]:
        (gate.state / name).unlink()
    assert ask(gate.start(), DFS, "HEAD", PROBE).status == 400


def test_a_shared_ca_gains_the_dfs_names_without_a_restart(proxy, tmp_path):
    ca = cert_manager_ca(tmp_path, ec.generate_private_key(ec.SECP256R1()), only=[HOST, OTHER_HOST])
    gate = proxy(egress={"ca": ca}).start()
    assert "replace egress.ca" in tunnel(gate, f"{DFS}:443")[1]
    zerogate("certs", "ca", "--host", HOST, "--host", OTHER_HOST, "--dir", tmp_path)
    (tmp_path / "ca.pem").replace(ca["cert_file"])
    (tmp_path / "ca.key").replace(ca["key_file"])

    def probed():
        with contextlib.suppress(OSError):
            return ask(gate, DFS, "HEAD", PROBE, ca["cert_file"])

    assert wait_for(probed).status == 400
