"""The Kubernetes cache against a scripted server: orders of events that a lab cannot force."""

import queue
import threading

import pytest

from chainfit import PlatformError
from chainfit_adapters.kubernetes.client.api import SERVICE
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.transfer import ApiError
from tests.labs.waiting import eventually


def item(name, version, uid="1"):
    return {"metadata": {"name": name, "uid": uid, "resourceVersion": str(version)}}


class Server:
    timeout, listing = 1, False

    def __init__(self):
        self.lists, self._events = queue.Queue(), queue.Queue()

    def pages(self, kind):
        self.listing = True
        version, *items = self.lists.get()
        self.listing = False
        yield {"metadata": {"resourceVersion": str(version)}, "items": items}

    def watch(self, kind, version, seconds):
        while True:
            event, taken = self._events.get()
            try:
                if isinstance(event, Exception):
                    raise event
                yield event
            finally:
                taken.set()

    def send(self, kind, subject=None):
        event = kind if subject is None else {"type": kind, "object": subject}
        self._events.put((event, taken := threading.Event()))
        assert taken.wait(60)


@pytest.fixture
def server():
    server = Server()
    server.lists.put([10, item("a", 5)])
    server.cache = Reflector(
        server, (SERVICE,), lambda o: int(o["metadata"]["resourceVersion"]), lambda *_: None
    )
    server.seen = lambda patience=60: {n: v for (_, n), v in server.cache.values(patience).items()}
    server.cache.restart()
    assert server.seen() == {"a": 5}
    yield server
    server.cache.stop()


def test_own_writes_show_at_once_and_older_events_do_not_hide_them(server):
    server.cache.wrote(item("b", 13), deleted=False)
    server.cache.wrote(item("a", 11), deleted=True)
    server.send("MODIFIED", item("a", 11))
    server.send("ADDED", item("b", 12))
    assert server.seen() == {"b": 13}
    server.send("DELETED", item("a", 14))
    server.send("ADDED", item("a", 15, uid="2"))
    server.send("DELETED", item("b", 16))
    assert server.seen() == {"a": 15}


def test_a_late_answer_does_not_bring_a_deleted_object_back(server):
    server.send("DELETED", item("a", 12))
    server.cache.wrote(item("a", 11), deleted=False)
    assert server.seen() == {}


def test_a_list_that_began_before_a_write_does_not_lose_it(server):
    server.cache.restart()
    eventually(lambda: server.listing)
    server.cache.wrote(item("b", 21), deleted=False)
    server.lists.put([20])
    assert server.seen() == {"b": 21}


@pytest.mark.parametrize("status", [410, None])
def test_after_a_broken_watch_nothing_is_answered_until_a_new_list(server, status):
    server.send(ApiError("broken", status))
    eventually(lambda: server.listing)
    with pytest.raises(PlatformError, match="cannot watch services"):
        server.seen(patience=0)
    server.lists.put([20, item("c", 20)])
    eventually(lambda: not server.listing and server.cache._current)
    assert server.seen() == {"c": 20}
