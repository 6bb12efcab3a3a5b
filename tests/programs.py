"""Running client programs against a gate. Every name that they are given is under .test, or is loopback."""

import subprocess

from harness.process import clean_environment

# Not the emulator's account: for that name, restic ignores its proxy and goes to port 10000.
HOST = "myaccount.blob.test"
# restic 0.14 has no setting for its endpoint, and puts Azure's domain after this. The slash ends the host before it.
RESTIC_ACCOUNT = f"{HOST}/"


def run(*command, status=0, **options):
    """Returns what the program printed: on both streams, if it is meant to fail. A crash has another status."""
    options["env"] = clean_environment(options.get("env"))
    done = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert done.returncode == status, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout + done.stderr if status else done.stdout


def as_proxy(gate):
    """Starts the gate so that it also governs `HOST`."""
    return gate.configure(accounts=[gate.account(hosts=[HOST])]).start()


def proxy_environment(gate):
    trust = dict.fromkeys(["SSL_CERT_FILE", "CURL_CA_INFO"], str(gate.state / "ca.pem"))
    return trust | {"HTTPS_PROXY": f"http://127.0.0.1:{gate.port}"}
