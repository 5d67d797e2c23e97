"""Finds the cluster and the credentials as kubectl does, through the official client."""

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

import urllib3
import yaml
from kubernetes.client import Configuration
from kubernetes.client.rest import RESTClientObject
from kubernetes.config import ConfigException, incluster_config, kube_config
from urllib3.exceptions import DependencyWarning

from chainfit.errors import InputError, PlatformError
from chainfit.model.wording import suggest
from chainfit_adapters.kubernetes.client.proxy import proxy_for

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

# A credential plugin may be waiting for a person.
_LOGIN_SECONDS = 120
_CONNECTIONS = 32
# Headers are kept this long. Near a token's end the client would run its plugin for every call.
_HEADER_SECONDS = 20
_QUIET = logging.NullHandler()

T = TypeVar("T")


def _within_login_time(work: Callable[[], T]) -> T:
    """The client would wait for a credential plugin for ever."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return result.result(_LOGIN_SECONDS)
    except TimeoutError:
        raise PlatformError(f"logging in to Kubernetes took over {_LOGIN_SECONDS} s") from None


def _kubeconfig_files(named: Path | None) -> list[Path]:
    if named:
        if not named.is_file():
            raise InputError(f"{named}: there is no such kubeconfig file")
        return [named]
    listed = os.environ.get("KUBECONFIG") or "~/.kube/config"
    paths = (Path(entry).expanduser() for entry in listed.split(os.pathsep) if entry)
    return [path for path in paths if path.is_file() and path.stat().st_size]


def _load_kubeconfig(files: list[Path], context: str | None, into: Any) -> str:
    """Returns the context's namespace."""
    where = os.pathsep.join(map(str, files))
    try:
        merged = kube_config.KubeConfigMerger(where)
        # For kubectl the first file that names a current context wins; for the client, the last.
        current = (content.get("current-context") for content in merged.config_files.values())
        context = context or next(filter(None, current), None)
        known = [str(entry["name"]) for entry in merged.config.value["contexts"]]
        if context not in known:
            problem = f"no context is named {context!r}" if context else "no context is chosen"
            raise InputError(f"{where}: {problem}; for --context, {suggest(context or '', known)}")
        loader = kube_config.KubeConfigLoader(merged.config, context, config_base_path=None)
        user = loader._user.value if loader._user else {}
        if any(str(field).startswith("as-") or field == "as" for field in user):
            raise InputError(
                f"{where}: context {context!r} impersonates a user, which chainfit cannot"
            )
        # The client only logs a plugin's failure. It is raised below instead.
        logging.getLogger().addHandler(_QUIET)
        loader.load_and_set(into)
        into.proxy = loader._cluster.safe_get("proxy-url")
        if "exec" in user and not (into.api_key or into.cert_file):
            command = user["exec"].get("command")
            raise PlatformError(
                f"{where}: the credential plugin {command} failed; kubectl shows why"
            )
        if not hasattr(loader, "host"):
            raise InputError(f"{where}: the cluster of context {context!r} has no server")
        return str(loader.current_context["context"].get("namespace") or "default")
    except (ConfigException, OSError) as error:
        raise InputError(f"{where}: {error}") from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError):
        # The parser's own message would quote the file, which holds secrets.
        raise InputError(f"{where}: not a kubeconfig; `kubectl config view` shows why") from None


def _load_service_account(into: Any) -> str:
    """The client reads the token anew every minute, as the kubelet rotates it."""
    token = str(SERVICE_ACCOUNT / "token")
    authority = str(SERVICE_ACCOUNT / "ca.crt")
    try:
        incluster_config.InClusterConfigLoader(token, authority).load_and_set(into)
        return (SERVICE_ACCOUNT / "namespace").read_text().strip()
    except (ConfigException, OSError) as error:
        raise InputError(f"cannot use the pod's service account: {error}") from None


def _connection_pool(configuration: Any) -> urllib3.PoolManager:
    try:
        proxy = proxy_for(configuration.host, configuration.proxy)
    except ValueError:
        raise InputError(f"the Kubernetes server {configuration.host} is not a URL") from None
    configuration.proxy, configuration.proxy_headers = proxy or (None, None)
    configuration.no_proxy = ""
    try:
        with warnings.catch_warnings(action="ignore", category=DependencyWarning):
            pool: urllib3.PoolManager = RESTClientObject(configuration).pool_manager
    except ImportError:
        raise InputError("a SOCKS proxy needs the package PySocks; install it") from None
    return pool


class Connection:
    def __init__(self, kubeconfig: Path | None, context: str | None) -> None:
        self._kubeconfig = kubeconfig
        self._context = context
        self._lock = threading.Lock()
        self.log_in()

    def log_in(self) -> None:
        """Reads the configuration, which may have fresh credentials by now."""
        configuration = Configuration()
        configuration.connection_pool_maxsize = _CONNECTIONS
        configuration.proxy = None
        if files := _kubeconfig_files(self._kubeconfig):
            namespace = _within_login_time(
                lambda: _load_kubeconfig(files, self._context, configuration)
            )
        elif os.environ.get("KUBERNETES_SERVICE_HOST") and not self._context:
            namespace = _load_service_account(configuration)
        else:
            raise InputError(
                "no Kubernetes configuration found; give --kubeconfig or set KUBECONFIG"
            )
        # Someone who switches context in the file must not redirect a change that is under way.
        if configuration.host != getattr(self, "server", configuration.host):
            raise PlatformError(f"the kubeconfig no longer leads to {self.server}")
        if not configuration.verify_ssl:
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)
        self.server: str = configuration.host
        self.namespace: str = namespace
        self.pool = _connection_pool(configuration)
        self._configuration = configuration
        self._headers: tuple[float, dict[str, str]] = (0, {})

    def headers(self) -> dict[str, str]:
        """With a token that the client has renewed if it was about to expire."""
        with self._lock:
            if time.monotonic() >= self._headers[0]:
                try:
                    schemes = _within_login_time(self._configuration.auth_settings).values()
                except (ConfigException, OSError) as error:
                    raise PlatformError(f"cannot renew the Kubernetes token: {error}") from None
                fresh = {s["key"]: s["value"].strip() for s in schemes if s["value"]}
                self._headers = (time.monotonic() + _HEADER_SECONDS, fresh)
            return self._headers[1]

    def close(self) -> None:
        self.pool.clear()
