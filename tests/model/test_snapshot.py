from tests.builders import cluster, host, settings


def used(name, cpu, **fields):
    return host(name, 100, used={"cpu": cpu}, **fields)


def test_phi_includes_both_ends_of_the_band_and_only_schedulable_hosts():
    snapshot = cluster(
        used("low-end", 97),
        used("high-end", 85),
        used("fuller", "97001m"),
        used("emptier", "84999m"),
        used("cordoned", 90, schedulable=False),
    )
    assert snapshot.phi(settings().scarce_band) == 0.5
    assert snapshot.phi(settings(scarceBand={"low": 0, "high": 0.1}).scarce_band) == 0.5
    assert snapshot.phi(settings(scarceBand={"low": 0, "high": 1}).scarce_band) == 1


def test_phi_is_zero_without_schedulable_hosts():
    assert cluster(used("a", 90, schedulable=False)).phi(settings().scarce_band) == 0
