"""Calls to the API server, as raw JSON: the client's models cost five times the time and memory."""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import orjson
import urllib3

from chainfit.errors import PlatformError
from chainfit.model.document import API_VERSION
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import MANAGER, Object
from chainfit_adapters.transfer import ApiError, read_body, retry_after

PAGE_SIZE = 500

_ATTEMPTS = 5
_FIRST_PAUSE = 0.1
_CONNECT_SECONDS = 10
_LARGEST_ANSWER = 2**29


class Kind(NamedTuple):
    name: str
    api_version: str
    plural: str

    def path(self, namespace: str = "", name: str = "") -> str:
        root = "/api" if self.api_version == "v1" else "/apis"
        scope = f"/namespaces/{quote(namespace, safe='')}" if namespace else ""
        return f"{root}/{self.api_version}{scope}/{self.plural}/{quote(name, safe='')}".rstrip("/")


NODE = Kind("Node", "v1", "nodes")
POD = Kind("Pod", "v1", "pods")
DEPLOYMENT = Kind("Deployment", "apps/v1", "deployments")
SERVICE = Kind("Service", "v1", "services")
CONFIG_MAP = Kind("ConfigMap", "v1", "configmaps")
BUDGET = Kind("PodDisruptionBudget", "policy/v1", "poddisruptionbudgets")
OLD_BUDGET = BUDGET._replace(api_version="policy/v1beta1")
SERVICE_CHAIN = Kind("ServiceChain", API_VERSION, "servicechains")
NODE_METRICS = Kind("NodeMetrics", "metrics.k8s.io/v1beta1", "nodes")
MADE = {kind.name: kind for kind in (DEPLOYMENT, SERVICE, CONFIG_MAP)}
_WRITTEN = MADE | {kind.name: kind for kind in (NODE, POD, BUDGET, SERVICE_CHAIN)}


class Api:
    """Every call can be repeated safely, and is, within `timeout` seconds in all."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        self.connection = connection
        self.timeout = timeout
        self.check: Callable[[bool], None] = lambda writing: None
        """Called before every request. It refuses by raising."""
        self.wrote: Callable[[str, Object | None, bool], None] = lambda kind, item, deleted: None
        """Told of each write to an object, with None for it where the outcome is unknown."""

    def get(self, kind: Kind, namespace: str, name: str) -> Object | None:
        try:
            return self.call("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return None
            raise

    def refreshed(self, item: Object) -> Object | None:
        """What the server has under this object's name."""
        metadata = item["metadata"]
        return self.get(MADE[item["kind"]], metadata["namespace"], metadata["name"])

    def pages(self, kind: Kind, namespace: str = "", **selectors: str) -> Iterator[Object]:
        """One consistent list. Raises ApiError 410 if the server drops it before the last page."""
        # Without a resourceVersion the list has every finished write, and `limit` is honoured.
        path = kind.path(namespace)
        query = {**selectors, "limit": str(PAGE_SIZE)}
        page = self.call("GET", path, query)
        with ThreadPoolExecutor(1) as reader:
            while token := (page.get("metadata") or {}).get("continue"):
                if token == query.get("continue"):
                    raise PlatformError(f"the API server repeats a page of {kind.plural}")
                query = {**query, "continue": token}
                following = reader.submit(self.call, "GET", path, query)
                yield page
                page = following.result()
        yield page

    def items(self, kind: Kind, namespace: str = "", **selectors: str) -> Iterator[Object]:
        for page in self.pages(kind, namespace, **selectors):
            if "items" not in page:
                raise PlatformError(f"{self.connection.server} is not a Kubernetes API server")
            for item in page["items"] or ():
                item["kind"] = kind.name
                item["apiVersion"] = kind.api_version
                yield item

    def budgets(self, namespace: str = "") -> list[Object]:
        try:
            return list(self.items(BUDGET, namespace))
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
        return list(self.items(OLD_BUDGET, namespace))

    def apply(self, item: Object) -> Object:
        """Server-side, taking over any field that someone else has set."""
        query = {"fieldManager": MANAGER, "force": "true", "fieldValidation": "Strict"}
        return self._write("PATCH", item, "", query, item, "application/apply-patch+yaml")

    def merge(self, item: Object, changes: Object, subresource: str = "") -> Object:
        """With a resourceVersion among the changes, raises ApiError 409 if that is outdated."""
        query = {"fieldManager": MANAGER}
        return self._write(
            "PATCH", item, subresource, query, changes, "application/merge-patch+json"
        )

    def delete(self, item: Object) -> None:
        """Only this very object, if it was read from the server, never a later namesake."""
        options: Object = {"propagationPolicy": "Background"}
        if uid := item["metadata"].get("uid"):
            options["preconditions"] = {"uid": uid}
        try:
            self._write("DELETE", item, "", None, options)
        except ApiError as error:
            if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
                raise
        self.wrote(item["kind"], item, True)

    def _write(self, method: str, item: Object, subresource: str, *request: Any) -> Object:
        try:
            answer = self.call(method, _path_of(item) + subresource, *request)
        except ApiError as error:
            if error.status is None or error.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
                self.wrote(item["kind"], None, False)
            raise
        if method != "DELETE":
            self.wrote(item["kind"], answer, False)
        return answer

    def watch(self, kind: Kind, version: str, seconds: int, **selectors: str) -> Iterator[Object]:
        """Events after `version`. Raises ApiError unless the server ends it within `seconds`."""
        query = {"watch": "true", "allowWatchBookmarks": "true", "resourceVersion": version}
        target = f"{kind.path()}?{urlencode({**query, **selectors, 'timeoutSeconds': seconds})}"
        left = seconds + min(self.timeout, _CONNECT_SECONDS)
        pending = b""
        deadline = time.monotonic() + 2 * left
        with self._reaching():
            response = self._request("GET", target, None, {}, left)
            if response.status != HTTPStatus.OK:
                answer = _parsed(read_body(response, left, _LARGEST_ANSWER))
                raise _refusal(self.connection.server, response, answer or {})
            try:
                while chunk := response.read1(2**18):
                    *lines, pending = (pending + chunk).split(b"\n")
                    yield from map(_event, filter(None, lines))
                    if time.monotonic() > deadline or len(pending) > _LARGEST_ANSWER:
                        raise TimeoutError("the watch does not end")
            except BaseException:
                response.close()
                raise
            finally:
                response.release_conn()

    def call(
        self,
        method: str,
        path: str,
        query: dict[str, str] | None = None,
        body: Any = None,
        content_type: str = "application/json",
    ) -> Object:
        deadline = time.monotonic() + self.timeout
        target = f"{path}?{urlencode(query)}" if query else path
        payload = None if body is None else orjson.dumps(body)
        attempt = 0
        while True:
            attempt += 1
            self.check(method != "GET")
            try:
                return self._send(method, target, payload, content_type, deadline)
            except ApiError as error:
                if error.status == HTTPStatus.UNAUTHORIZED and attempt == 1:
                    self.connection.log_in()
                    continue
                pause = error.retry_after or _FIRST_PAUSE * 2**attempt * random.uniform(0.5, 1)
                # The API server answers 500 when etcd or a webhook is away for a moment.
                may_pass = error.passing or error.status == HTTPStatus.INTERNAL_SERVER_ERROR
                if not may_pass or attempt == _ATTEMPTS or time.monotonic() + pause > deadline:
                    raise
            time.sleep(pause)

    def _send(
        self, method: str, target: str, payload: bytes | None, content_type: str, deadline: float
    ) -> Object:
        server = self.connection.server
        headers = {"Accept-Encoding": "gzip", "Content-Type": content_type}
        left = max(deadline - time.monotonic(), min(self.timeout, 1))
        with self._reaching():
            response = self._request(method, target, payload, headers, left)
            content = read_body(response, left, _LARGEST_ANSWER)
        answer = _parsed(content)
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            raise _refusal(server, response, answer or {})
        if answer is None:
            raise PlatformError(f"{server} is not a Kubernetes API server: it does not answer JSON")
        return answer

    def _request(
        self, method: str, target: str, payload: bytes | None, more: dict[str, str], seconds: float
    ) -> urllib3.BaseHTTPResponse:
        usual = {"Accept": "application/json", "User-Agent": MANAGER}
        return self.connection.pool.request(
            method,
            self.connection.server + target,
            body=payload,
            headers=self.connection.headers() | usual | more,
            timeout=urllib3.Timeout(connect=min(seconds, _CONNECT_SECONDS), read=seconds),
            retries=False,
            preload_content=False,
        )

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (OSError, urllib3.exceptions.HTTPError) as error:
            if isinstance(error, TimeoutError | urllib3.exceptions.ReadTimeoutError):
                # The idle connections have probably died as well.
                self.connection.pool.clear()
            server = self.connection.server
            raise ApiError(f"cannot reach Kubernetes at {server}: {_cause(error)}", None) from None
        except ValueError:
            # The error's own message would show the token.
            raise PlatformError("the Kubernetes token is not one line of text") from None


def _event(line: bytes) -> Object:
    event = _parsed(line)
    if event is None:
        raise ApiError("a watch sent something that is not JSON", None)
    if event.get("type") == "ERROR":
        status = event["object"]
        raise ApiError(f"Kubernetes ended a watch: {status.get('message')}", status.get("code"))
    return event


def _path_of(item: Object) -> str:
    kind = (
        OLD_BUDGET if item.get("apiVersion") == OLD_BUDGET.api_version else _WRITTEN[item["kind"]]
    )
    metadata = item["metadata"]
    return kind.path(metadata.get("namespace", ""), metadata["name"])


def _parsed(content: bytes | bytearray) -> Object | None:
    try:
        answer = orjson.loads(content)
    except orjson.JSONDecodeError:
        return None
    return answer if isinstance(answer, dict) else None


def _cause(error: BaseException) -> str:
    while isinstance(inner := error.__cause__ or error.__context__, OSError):
        error = inner
    return getattr(error, "strerror", None) or str(error)


def _refusal(server: str, response: urllib3.BaseHTTPResponse, status: Object) -> ApiError:
    if response.status == HTTPStatus.UNAUTHORIZED:
        message = f"Kubernetes at {server} does not accept the credentials; log in again"
    elif "message" in status:
        message = f"Kubernetes refused: {str(status['message'])[:1000]}"
    else:
        message = f"{server} answered with HTTP {response.status} {response.reason}"
    return ApiError(message, response.status, retry_after(response.headers.get("Retry-After")))
