"""`/metrics`, `/healthz` and `/readyz`."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, MetricsHandler

from chainfit.errors import InputError

Probe = Callable[[], str | None]
"""What is wrong, if anything."""


def parse_address(text: str) -> tuple[str, int]:
    """Without a host, as in `:9750`, it is all of them."""
    host, colon, port = text.rpartition(":")
    if not (colon and port.isascii() and port.isdecimal() and len(port) < 6 and int(port) < 2**16):
        raise InputError(f"--listen: {text!r} is not HOST:PORT, as in 127.0.0.1:9750")
    return host.removeprefix("[").removesuffix("]"), int(port)


def _handler(metrics: CollectorRegistry, probes: Mapping[str, Probe]) -> type[MetricsHandler]:
    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def handle(self) -> None:
            with suppress(ConnectionError):
                super().handle()

        def do_GET(self) -> None:
            path = urlsplit(self.path).path
            if path == "/metrics":
                super().do_GET()
            elif path not in probes:
                self._answer(HTTPStatus.NOT_FOUND, f"try /metrics, {', '.join(probes)}")
            elif fault := probes[path]():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, fault)
            else:
                self._answer(HTTPStatus.OK, "ok")

        def _answer(self, status: HTTPStatus, text: str) -> None:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(f"{text}\n".encode())

    return Handler


@contextmanager
def serving(
    address: tuple[str, int], metrics: CollectorRegistry, probes: Mapping[str, Probe]
) -> Iterator[int]:
    """Yields the port."""
    host, port = address
    both = not host and socket.has_dualstack_ipv6()

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if both or ":" in host else socket.AF_INET

        def server_bind(self) -> None:
            if both:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            socketserver.TCPServer.server_bind(self)  # HTTPServer's own would wait for DNS

    try:
        server = Server(address, _handler(metrics, probes))
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {host}:{port}: {cause}; see --listen") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
