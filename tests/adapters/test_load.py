import pytest
from pydantic import ValidationError

from chainfit.model.load import LoadSettings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.load import Reading, with_measured_load

METRICS_API = LoadSettings.model_validate({"metricsApi": True})


def cluster(*names):
    return Snapshot(Substrate(tuple(Host(name, {"cpu": 4000}, {"cpu": 1000}) for name in names)))


def usage_after(snapshot, readings):
    meter = [Reading(host, "cpu", cpu) for host, cpu in readings.items()].copy
    loaded = with_measured_load(snapshot, METRICS_API, meter)
    return {host: usage["cpu"] for host, usage in loaded.usage.items()}


def test_without_a_source_nothing_changes():
    snapshot = cluster("a")
    assert with_measured_load(snapshot, LoadSettings()) is snapshot


def test_load_only_makes_a_host_fuller_and_never_overfull():
    usage = usage_after(cluster("a", "b", "c"), {"a": 10, "b": 2500, "c": 9000, "unknown": 1})
    assert usage == {"a": 1000, "b": 2500, "c": 4000}


def test_a_host_is_recognised_with_a_port_or_without_its_domain_unless_that_is_ambiguous():
    snapshot = cluster("a", "b.example.com", "c.east", "c.west")
    usage = usage_after(snapshot, {"a.example.com:9100": 2000, "b:9100": 3000, "c": 4000})
    assert usage == {"a": 2000, "b.example.com": 3000, "c.east": 1000, "c.west": 1000}


def test_the_metrics_api_elsewhere_is_not_silently_ignored():
    assert "only a live Kubernetes" in with_measured_load(cluster("a"), METRICS_API).warnings[0]


@pytest.mark.parametrize(
    "server",
    [
        {"url": "http://127.0.0.1:9090"},
        {"url": "127.0.0.1:9090", "cpuQuery": "up"},
        {"url": "http://127.0.0.1:port", "cpuQuery": "up"},
    ],
)
def test_a_source_that_cannot_work_is_refused(server):
    with pytest.raises(ValidationError):
        LoadSettings.model_validate({"prometheus": server})
