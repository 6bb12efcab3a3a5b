"""An upstream that keeps nothing, takes hundreds of requests at once, and can hold its answers back."""

import contextlib
import io
import socket
import socketserver
import threading

from .recorder import raw_response


class Stub(socketserver.ThreadingTCPServer):
    """Answers a read with `document`, and anything else with success, while `open` is set."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.port, self.document = self.server_address[1], b""
        self.open, self.held = threading.Event(), list[bytes]()
        self.open.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stop(self) -> None:
        self.open.set()
        self.shutdown()
        self.server_close()

    def finish_request(self, connection: socket.socket, _address: object) -> None:  # type: ignore[override]
        with contextlib.suppress(OSError), connection.makefile("rb") as reader:
            while line := reader.readline():
                length = _content_length(reader)
                self.held.append(line)
                self.open.wait(120)
                self.held.remove(line)
                while length and (chunk := reader.read(min(length, 1 << 16))):
                    length -= len(chunk)
                if line.startswith(b"GET"):
                    connection.sendall(raw_response(200, {"etag": '"1"', "content-length": str(len(self.document))}))
                    connection.sendall(self.document)
                else:
                    connection.sendall(raw_response(202 if line.startswith(b"DELETE") else 201))


def _content_length(reader: io.BufferedIOBase) -> int:
    length = 0
    while header := reader.readline().strip():
        if header.lower().startswith(b"content-length:"):
            length = int(header.partition(b":")[2])
    return length
