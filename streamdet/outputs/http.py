"""Serves /metrics, /healthz and /readyz."""

import logging
import os
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from zlib_ng import zlib_ng

from streamdet.errors import InputError

log = logging.getLogger(__name__)

_MAX_CLIENTS = 16
_PIECES_AT_A_TIME = 500


class MetricsServer(socketserver.ThreadingTCPServer):
    """Listens from the start. Until `attach`, it is alive but not ready."""

    daemon_threads = True
    # On Windows this would let two daemons listen on one port.
    allow_reuse_address = os.name == "posix"
    request_queue_size = _MAX_CLIENTS

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "bad host name"
            raise InputError(
                f"cannot serve metrics on {host}:{port}: {cause};"
                " stop what uses it, or choose another address with --metrics"
            ) from None
        self.address = f"{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"
        self._scrape: Callable[[], list[bytes]] | None = None
        self._probe: Callable[[], object] = lambda: None
        self._clients = threading.Semaphore(_MAX_CLIENTS)
        self._one_scrape = threading.Lock()
        # The interval only serves `shutdown`, which is never called: the thread ends with us.
        threading.Thread(target=self.serve_forever, args=(3600,), name="http", daemon=True).start()

    def attach(self, scrape: Callable[[], list[bytes]], probe: Callable[[], object]) -> None:
        """Become ready. Both raise TimeoutError if the daemon's loop does not answer."""
        self._scrape, self._probe = scrape, probe

    def detach(self) -> None:
        self._scrape, self._probe = None, lambda: None

    def answer(self, path: str) -> tuple[HTTPStatus, list[bytes]]:
        scrape = self._scrape
        if path not in ("/metrics", "/healthz", "/readyz"):
            return HTTPStatus.NOT_FOUND, [b"try /metrics, /healthz or /readyz\n"]
        if scrape is None and path != "/healthz":
            return HTTPStatus.SERVICE_UNAVAILABLE, [b"starting or stopping\n"]
        try:
            if scrape is not None and path == "/metrics":
                with self._one_scrape:
                    return HTTPStatus.OK, scrape()
            self._probe()
        except TimeoutError:
            return HTTPStatus.SERVICE_UNAVAILABLE, [b"the detection loop does not answer\n"]
        return HTTPStatus.OK, [b"ok\n"]

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._clients.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._clients.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client that hangs up is its own affair.
        if not isinstance(sys.exception(), OSError):
            log.exception("could not answer an HTTP request")


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 10

    def do_GET(self) -> None:
        status, body = self.server.answer(self.path.partition("?")[0].rstrip("/"))
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            packer = zlib_ng.compressobj(1, wbits=31)
            body = [*map(packer.compress, _joined(body)), packer.flush()]
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(sum(map(len, body))))
        self.end_headers()
        if self.command == "GET":
            self.wfile.writelines(_joined(body))

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)


def _joined(pieces: list[bytes]) -> Iterator[bytes]:
    """In few chunks, because each system call costs a wait for the interpreter."""
    for start in range(0, len(pieces), _PIECES_AT_A_TIME):
        yield b"".join(pieces[start : start + _PIECES_AT_A_TIME])
