"""A TCP relay on loopback whose connections can go silent, as behind a NAT that forgot them."""

import socket
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit


class Relay:
    def __init__(self, listener, target):
        self._listener, self._target = listener, target
        self.port = listener.getsockname()[1]
        self.sockets, self._silenced = [], set()
        self.passing = True
        """If not, new connections are silent from the start."""

    def silence(self):
        """Those that exist stay open, and carry nothing more."""
        self._silenced.update(self.sockets)

    def serve(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(self._target)
                except OSError:
                    client.close()
                    continue
                self.sockets += [client, server]
                if not self.passing:
                    self._silenced.update((client, server))
                for ends in ((client, server), (server, client)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                if source not in self._silenced:
                    sink.sendall(data)
        if source not in self._silenced:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)


@contextmanager
def relay_to(cluster):
    target = ("127.0.0.1", urlsplit(cluster.api.connection.server).port)
    with socket.create_server(("127.0.0.1", 0), backlog=128) as listener:
        relay = Relay(listener, target)
        threading.Thread(target=relay.serve, daemon=True).start()
        try:
            yield relay
        finally:
            for each in (listener, *relay.sockets):
                with suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)
                each.close()
