import time

import pytest

from chainfit.model.load import LoadSettings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.load import with_measured_load
from tests.labs.prometheus.server import free_port, prometheus

pytestmark = pytest.mark.lab

GIB = 2**30
CPU_QUERY = 'sum by (instance) (rate(node_cpu_seconds_total{mode!="idle"}[10m]))'
MEMORY_QUERY = "node_memory_MemTotal_bytes - node_memory_MemAvailable_bytes"


def history(now):
    """Two node exporters, and a gauge whose last sample is two minutes old."""
    lines, ages = [], range(900, -1, -15)
    for host, cores in (("busy", 3.5), ("calm", 0.25)):
        for mode, rate in (("user", cores), ("idle", 8 - cores)):
            series = f'node_cpu_seconds_total{{instance="{host}.example.com:9100",mode="{mode}"}}'
            lines += [f"{series} {(1000 - age) * rate} {now - age}" for age in ages]
    for name, gib in (("MemTotal", 16), ("MemAvailable", 10)):
        for host in ("busy", "calm"):
            lines.append(f'node_memory_{name}_bytes{{instance="{host}:9100"}} {gib * GIB} {now}')
    lines += [f'old_cores{{node="{host}"}} 7 {now - 120}' for host in ("busy", "calm")]
    return "".join(f"{line}\n" for line in lines)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    with prometheus(folder, history=history(int(time.time()))) as address:
        yield address


def measured(max_age="5m", **server):
    hosts = tuple(
        Host(name, {"cpu": 8000, "memory": 16 * GIB}, {"cpu": 1000}) for name in ("busy", "calm")
    )
    settings = LoadSettings.model_validate({"prometheus": server, "maxAge": max_age})
    return with_measured_load(Snapshot(Substrate(hosts)), settings)


def test_load_counts_only_where_it_exceeds_allocation(url):
    snapshot = measured(url=url, cpuQuery=f"{CPU_QUERY} # cores", memoryQuery=MEMORY_QUERY)
    assert snapshot.usage["busy"]["cpu"] == pytest.approx(3500, rel=0.1)
    assert snapshot.usage["calm"] == {"cpu": 1000, "memory": 6 * GIB}
    assert snapshot.warnings == ()


def test_a_stale_sample_falls_back_to_allocation(url):
    server = {"url": url, "cpuQuery": "old_cores", "hostLabel": "node"}
    assert measured(**server).usage["busy"]["cpu"] == 7000
    stale = measured(max_age="1m", **server)
    assert stale.usage["busy"]["cpu"] == 1000
    assert "no fresh load for busy, calm" in stale.warnings[0]


@pytest.mark.parametrize(
    ("query", "said"),
    [("sum by (", "parse error"), ("old_cores", "set hostLabel"), ("absent_metric", "no fresh")],
)
def test_a_useless_query_costs_a_warning(url, query, said):
    snapshot = measured(url=url, cpuQuery=query)
    assert snapshot.usage["busy"]["cpu"] == 1000
    assert said in snapshot.warnings[0]


def test_a_server_that_is_down_costs_a_warning_without_its_password():
    snapshot = measured(url=f"http://me:hunter2@127.0.0.1:{free_port()}", cpuQuery=CPU_QUERY)
    (warning,) = snapshot.warnings
    assert snapshot.usage["busy"]["cpu"] == 1000
    assert "cannot ask" in warning
    assert "hunter2" not in warning
