"""Asks a Prometheus server for the present value of a PromQL query."""

from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import orjson

from chainfit.errors import PlatformError
from chainfit.http_body import read_body
from chainfit.model.load import LoadSettings, PrometheusSettings
from chainfit.model.quantity import SECOND

_LARGEST_ANSWER = 64 * 2**20


class Series(NamedTuple):
    labels: dict[str, Any]
    value: float


def ask(settings: LoadSettings, server: PrometheusSettings, query: str) -> list[Series]:
    """The series whose samples are no older than `maxAge`. Raises PlatformError."""
    # A result bears the time of the query, not of its sample. The line breaks end any comment.
    fresh = f"({query}\n) and (time() - timestamp({query}\n) <= {settings.max_age / SECOND})"
    answer = _post_query(server, fresh, settings.timeout / SECOND)
    try:
        if answer["status"] != "success":
            raise PlatformError(f"it refused the query: {str(answer['error'])[:300]}")
        return [Series(dict(s["metric"]), float(s["value"][1])) for s in answer["data"]["result"]]
    except (LookupError, TypeError, ValueError):
        raise PlatformError("its answer is not the result of a query") from None


def _post_query(server: PrometheusSettings, query: str, timeout: float) -> Any:
    import urllib3

    parts = urlsplit(server.url)
    address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    try:
        headers = {}
        if server.token_file:
            headers["Authorization"] = f"Bearer {Path(server.token_file).read_text().strip()}"
        elif parts.username:
            login = unquote(f"{parts.username}:{parts.password or ''}")
            headers = urllib3.make_headers(basic_auth=login)
        with urllib3.PoolManager(ca_certs=server.ca_file, retries=False, timeout=timeout) as pool:
            response = pool.request(
                "POST",
                f"{address}/api/v1/query",
                fields={"query": query, "timeout": str(timeout)},
                headers=headers,
                encode_multipart=False,
                preload_content=False,
            )
            return orjson.loads(read_body(response, timeout, _LARGEST_ANSWER))
    except orjson.JSONDecodeError:
        raise PlatformError(f"{address} answered with HTTP {response.status}, not JSON") from None
    except ValueError:  # its message would show the header
        raise PlatformError("the token or password is not one line of text") from None
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise PlatformError(f"cannot ask {address}: {error}") from None
