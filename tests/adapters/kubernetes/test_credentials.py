import json
import sys

import pytest

from chainfit import InputError, PlatformError
from chainfit_adapters.kubernetes.client.connection import Connection


def connection(folder, user):
    """To a port that nothing is sent to."""
    (folder / "config").write_text(
        json.dumps(
            {
                "current-context": "c",
                "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
                "clusters": [{"name": "c", "cluster": {"server": "http://127.0.0.1:1"}}],
                "users": [{"name": "u", "user": user}],
            }
        )
    )
    return Connection(folder / "config", None)


def plugin(command, *arguments):
    return {
        "exec": {
            "apiVersion": "client.authentication.k8s.io/v1",
            "command": command,
            "args": list(arguments),
        }
    }


def test_impersonation_is_refused_rather_than_acting_with_more_rights(tmp_path):
    with pytest.raises(InputError, match="impersonates"):
        connection(tmp_path, {"token": "secret", "as": "reader"})


def test_a_plugin_that_fails_is_named(tmp_path):
    with pytest.raises(PlatformError, match="no-such-plugin failed"):
        connection(tmp_path, plugin(str(tmp_path / "no-such-plugin")))


def test_a_plugin_is_not_run_for_every_call_when_its_token_is_about_to_end(tmp_path):
    status = {"token": "t", "expirationTimestamp": "2001-01-01T00:00:00Z"}
    answer = json.dumps(
        {
            "apiVersion": "client.authentication.k8s.io/v1",
            "kind": "ExecCredential",
            "status": status,
        }
    )
    code = f"open({str(tmp_path / 'runs')!r}, 'a').write('x'); print({answer!r})"
    opened = connection(tmp_path, plugin(sys.executable, "-c", code))
    assert [list(opened.headers().values()) for _ in range(9)] == [["Bearer t"]] * 9
    assert len((tmp_path / "runs").read_text()) < 9
