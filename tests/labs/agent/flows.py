"""Small, bounded traffic between places that can make sockets: an echo server and its clients."""

import selectors
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

PORT = 7000
PATIENCE = 20
"""Seconds to wait for what must arrive."""
SILENCE = 0.7
"""Seconds to wait for what must not. A slow machine can only make such a test pass."""

_GREETING = b"hello"
_ALL_FRAMES = socket.htons(3)


@contextmanager
def echo_server(place, *ports):
    """On TCP it first says who the client seems to be. On UDP it only echoes.

    Yields a function that greets all its TCP clients unasked.
    """
    stopping = threading.Event()
    with selectors.DefaultSelector() as selector, ExitStack() as sockets:

        def accept(listener):
            connection, (address, _) = listener.accept()
            selector.register(sockets.enter_context(connection), selectors.EVENT_READ, echo)
            connection.sendall(address.encode().ljust(15))

        def echo(connection):
            data = b""
            with suppress(OSError):
                connection.sendall(data := connection.recv(2**16))
            if not data:
                selector.unregister(connection)
                connection.close()

        def greet():
            for key in list(selector.get_map().values()):
                if key.data is echo:
                    key.fileobj.sendall(_GREETING)

        def serve():
            while not stopping.is_set():
                for key, _ in selector.select(0.05):
                    with suppress(OSError):
                        key.data(key.fileobj)

        for port in ports or (PORT,):
            tcp = sockets.enter_context(place.socket())
            udp = sockets.enter_context(place.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for bound in (tcp, udp):
                bound.bind(("", port))
            tcp.listen(256)
            selector.register(tcp, selectors.EVENT_READ, accept)
            selector.register(udp, selectors.EVENT_READ, lambda s: s.sendto(*s.recvfrom(2**16)))
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield greet
        finally:
            stopping.set()
            thread.join()


class Connection:
    def __init__(self, client, address, port=PORT, seconds=PATIENCE):
        self._socket = client.socket()
        try:
            self._socket.settimeout(seconds)
            self._socket.connect((address, port))
            self.seen_as = self._read(15).decode().strip()
        except OSError:
            self.close()
            raise

    def _read(self, size):
        data = b""
        while len(data) < size:
            if not (more := self._socket.recv(size - len(data))):
                raise ConnectionResetError
            data += more
        return data

    def echoes(self, data=b"ping", seconds=PATIENCE):
        self._socket.settimeout(seconds)
        with suppress(OSError):
            self._socket.sendall(data)
            return self._read(len(data)) == data
        return False

    def is_greeted(self):
        return self._read(len(_GREETING)) == _GREETING

    def close(self):
        self._socket.close()


def seen_as(client, address, port=PORT, seconds=PATIENCE):
    """The client's address as the server sees it, or None if there is no answer."""
    try:
        connection = Connection(client, address, port, seconds)
    except TimeoutError:
        return None
    connection.close()
    return connection.seen_as


def is_blocked(client, address, port=PORT):
    return seen_as(client, address, port, SILENCE) is None


def udp_echo(client, address, data, port=PORT):
    with client.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.settimeout(PATIENCE)
        udp.connect((address, port))
        udp.send(data)
        return udp.recv(2**16)


def sniffer(stack, pod, device="in"):
    raw = stack.enter_context(pod.socket(socket.AF_PACKET, socket.SOCK_RAW, _ALL_FRAMES))
    with pod.namespace.entered():
        raw.bind((device, 3))
    raw.settimeout(SILENCE)
    return raw


def frames_of(raw):
    frames = []
    with suppress(TimeoutError):
        while True:
            frames.append(raw.recv(2**16))
    return frames


def addresses_in(frames):
    return {(socket.inet_ntoa(f[26:30]), socket.inet_ntoa(f[30:34])) for f in frames}
