"""Chooses the proxy for an API server by kubectl's rules, which differ from Python's."""

import ipaddress
import os
from base64 import b64encode
from typing import NamedTuple
from urllib.parse import SplitResult, unquote, urlsplit

from chainfit.errors import InputError

_DEFAULT_PORTS = {"http": 80, "https": 443}


class Proxy(NamedTuple):
    url: str
    headers: dict[str, str]


def proxy_for(server: str, proxy_url: str | None) -> Proxy | None:
    """The kubeconfig's `proxy-url` always applies. The environment's proxy has exceptions."""
    if proxy_url:
        return _parsed(str(proxy_url), "proxy-url in the kubeconfig")
    target = urlsplit(server)
    variable = f"{target.scheme.upper()}_PROXY"
    url = _from_environment(variable)
    if not url or _is_exempt(target):
        return None
    return _parsed(url if "://" in url else f"http://{url}", variable)


def _from_environment(variable: str) -> str:
    return os.environ.get(variable) or os.environ.get(variable.lower(), "")


def _parsed(url: str, origin: str) -> Proxy:
    try:
        parts = urlsplit(url)
        is_valid = (
            parts.scheme in ("http", "https", "socks5") and parts.hostname and parts.port != 0
        )
    except ValueError:
        is_valid = False
    if not is_valid:
        # The URL is not quoted, since it may hold a password.
        raise InputError(f"{origin} must be an http://, https:// or socks5:// URL with a host")
    if parts.scheme == "socks5":
        # kubectl lets the proxy resolve names, which urllib3 does under this scheme.
        return Proxy(f"socks5h://{parts.netloc}", {})
    credentials, _, address = parts.netloc.rpartition("@")
    headers = {}
    if credentials:
        pair = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
        headers["Proxy-Authorization"] = f"Basic {b64encode(pair.encode()).decode()}"
    return Proxy(f"{parts.scheme}://{address}", headers)


def _is_exempt(target: SplitResult) -> bool:
    host = target.hostname or ""
    port = target.port or _DEFAULT_PORTS.get(target.scheme)
    entries = ["127.0.0.0/8", "::1", *_from_environment("NO_PROXY").lower().split(",")]
    return host == "localhost" or any(_covers(entry.strip(), host, port) for entry in entries)


def _covers(entry: str, host: str, port: int | None) -> bool:
    """Whether an entry of NO_PROXY, an address, a network or a domain, covers the server."""
    if entry == "*":
        return True
    name, colon, entry_port = entry.rpartition(":")
    has_port = colon and (name.endswith("]") or ":" not in name)
    if has_port and entry_port != str(port):
        return False
    name = (name if has_port else entry).strip("[]")
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False)
    except ValueError:
        pass
    if name.startswith((".", "*.")):
        return host.endswith(name.removeprefix("*"))
    return bool(name) and (host == name or host.endswith(f".{name}"))
