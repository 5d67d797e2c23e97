"""Calls to a cloud, each with a bound, and their failures in the user's terms.

The SDK finds the configuration and the endpoints and renews the token. Requests are raw, at one
stated microversion, so that answers do not change with the version of the SDK or of the cloud.
"""

import argparse
import logging
import os
import random
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Literal, TypeVar
from urllib.parse import parse_qs, urlsplit

import yaml
from keystoneauth1 import exceptions as auth_errors
from openstack import exceptions as sdk_errors
from openstack.config.loader import OpenStackConfig
from openstack.connection import Connection

from chainfit.errors import InputError, PlatformError
from chainfit_adapters.transfer import ApiError, retry_after

Service = Literal["compute", "placement", "network", "image", "orchestration"]
Json = dict[str, Any]
T = TypeVar("T")
R = TypeVar("R")

NAMES: dict[Service, str] = {
    "compute": "Nova",
    "placement": "Placement",
    "network": "Neutron",
    "image": "Glance",
    "orchestration": "Heat",
}
_MICROVERSIONS = {"compute": "2.61", "placement": "1.29"}  # Both are those of Rocky.
_TIMEOUT = 60  # seconds, unless the configuration has api_timeout
_WORKERS = 8
_ATTEMPTS = 3
_LONGEST_PAUSE = 10
_MOST_PAGES = 10_000

for _library in ("keystoneauth", "openstack", "urllib3"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def open_connection(cloud: str | None) -> Connection:
    """As the `openstack` client does: variables fill in what clouds.yaml leaves out."""
    arguments = [f"--os-cloud={cloud}"] if cloud else []
    try:
        with warnings.catch_warnings(action="ignore"):
            config = OpenStackConfig(app_name="chainfit")
            parser = argparse.ArgumentParser(add_help=False)
            config.register_argparse_arguments(parser, arguments)
            options = parser.parse_args(arguments)
            # The parser's own defaults would hide what clouds.yaml says.
            options.timeout = None
            options.os_interface = os.environ.get("OS_INTERFACE")
            region = config.get_one(argparse=options)
            region.config["api_timeout"] = region.config.get("api_timeout") or _TIMEOUT
            return Connection(config=region)
    except yaml.YAMLError as error:  # Its text quotes the file, which holds passwords.
        mark = getattr(error, "problem_mark", None)
        place = f"{mark.name}, line {mark.line + 1}," if mark else "clouds.yaml"
        raise InputError(f"{place} is not valid YAML") from None
    except (sdk_errors.SDKException, auth_errors.ClientException, OSError) as error:
        raise InputError(
            f"no usable OpenStack configuration: {str(error).rstrip('.')}. Name a cloud of "
            "clouds.yaml, which must be valid YAML, with --os-cloud, or set the OS_* variables"
        ) from None
    except (ValueError, TypeError, AttributeError, LookupError):
        raise InputError("the OpenStack configuration is malformed; check clouds.yaml") from None


class Api:
    """Safe to use from several threads."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._pool = ThreadPoolExecutor(_WORKERS, thread_name_prefix="openstack")
        self.check: Callable[[bool], None] = lambda writing: None
        """Called before every request. It refuses by raising."""

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._connection.close()

    @property
    def project(self) -> str:
        try:
            project = self._connection.session.get_project_id()
        except auth_errors.ClientException as error:
            raise _login_error("Keystone", error) from None
        if not project:
            raise InputError("the OpenStack configuration names no project; stacks need one")
        return project

    def each(self, call: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Calls at the same time, a few at once. `call` must not use `each` itself."""
        return list(self._pool.map(call, items))

    def get(self, service: Service, path: str, **query: Any) -> Json:
        for attempt in range(1, _ATTEMPTS):
            try:
                return self._request(service, "GET", path, params=query)
            except ApiError as error:
                pause = error.retry_after or random.uniform(0.1, 0.3) * attempt
                if not error.passing or pause > _LONGEST_PAUSE:
                    raise
                time.sleep(pause)
        return self._request(service, "GET", path, params=query)

    def find(self, service: Service, path: str, **query: Any) -> Json | None:
        """None for what is not there, as anything may vanish between two calls."""
        try:
            return self.get(service, path, **query)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def items(self, service: Service, path: str, key: str, **query: Any) -> Iterator[Json]:
        """Every page. A link lends only its marker: behind a proxy its host may be wrong."""
        for _ in range(_MOST_PAGES):
            page = self._page(service, path, key, query)
            yield from page[key]
            marker = _next_marker(page, key)
            if not page[key] or marker in (None, query.get("marker")):
                return
            query["marker"] = marker
        raise PlatformError(f"{NAMES[service]} lists {key} without end")

    def items_by_id(self, service: Service, path: str, key: str) -> Iterator[Json]:
        """Every page of a list whose links cannot be trusted: only an empty page ends it."""
        query: dict[str, str] = {}
        for _ in range(_MOST_PAGES):
            page = self._page(service, path, key, query)[key]
            if not page or page[-1]["id"] == query.get("marker"):
                return
            yield from page
            query["marker"] = page[-1]["id"]
        raise PlatformError(f"{NAMES[service]} lists {key} without end")

    def _page(self, service: Service, path: str, key: str, query: Json) -> Json:
        page = self.get(service, path, **query)
        if key not in page:
            raise ApiError(f"{NAMES[service]} answered {path} without {key}", 200)
        return page

    def send(
        self, service: Service, method: str, path: str, body: Any = None, version: str | None = None
    ) -> Json:
        """A write. It is repeated only when the cloud says that it turned it away."""
        for _ in range(1, _ATTEMPTS):
            try:
                return self._request(service, method, path, version, json=body)
            except ApiError as error:
                if error.status != 429 or (error.retry_after or 0) > _LONGEST_PAUSE:
                    raise
                time.sleep(error.retry_after or 1)
        return self._request(service, method, path, version, json=body)

    def _request(
        self, service: Service, method: str, path: str, version: str | None = None, **content: Any
    ) -> Json:
        name = NAMES[service]
        self.check(method != "GET")
        try:
            response = getattr(self._connection, service).request(
                path,
                method,
                microversion=version or _MICROVERSIONS.get(service),
                skip_cache=True,
                connect_retries=0,
                log=False,  # Requests carry user data.
                **content,
            )
        except auth_errors.ClientException as error:
            raise _login_error(name, error) from None
        except sdk_errors.SDKException as error:
            raise ApiError(f"{name} cannot be reached: {error}", None) from None
        if response.status_code >= 400:
            raise _refusal(name, f"{method} {path}", response)
        body = None
        with suppress(ValueError):
            body = response.json()
        if method == "GET" and not isinstance(body, dict):
            raise ApiError(f"{name} did not answer {path} with JSON", response.status_code)
        return body if isinstance(body, dict) else {}


def _next_marker(page: Json, key: str) -> str | None:
    links = page.get(f"{key}_links") or page.get("links") or ()
    url = next((link["href"] for link in links if link.get("rel") == "next"), page.get("next"))
    return parse_qs(urlsplit(url).query).get("marker", [""])[0] or None if url else None


def _login_error(name: str, error: auth_errors.ClientException) -> ApiError:
    if isinstance(error, auth_errors.Unauthorized):
        return ApiError("Keystone refuses the credentials; check user, password and project", 401)
    if isinstance(error, auth_errors.EndpointNotFound):
        return ApiError(f"the cloud's catalog lacks {name}: {error}", 501)
    if isinstance(error, auth_errors.HttpError):
        return ApiError(f"Keystone answered {error}", max(error.http_status, 500))
    return ApiError(f"{name} cannot be reached: {error}", None)


def _refusal(name: str, request: str, response: Any) -> ApiError:
    status = response.status_code
    reason = str(response.reason)
    with suppress(ValueError):
        reason = _message_in(response.json()) or reason
    reason = " ".join(reason.split())[:1000]
    if status == 403:
        message = f"{name} forbids {request}: {reason} chainfit needs the admin role on its project"
    elif status == 406:
        message = f"{name} is older than Rocky, which chainfit needs: {reason}"
    else:
        message = f"{name} answered {status} to {request}: {reason}"
    return ApiError(message, status, retry_after(response.headers.get("Retry-After")))


def _message_in(body: Any, depth: int = 3) -> str | None:
    """Each service wraps its message differently."""
    if isinstance(body, dict):
        for key in ("message", "detail"):
            if body.get(key) and isinstance(body[key], str):
                return str(body[key])
        body = list(body.values())
    if isinstance(body, list) and depth:
        return next(filter(None, (_message_in(part, depth - 1) for part in body)), None)
    return None
