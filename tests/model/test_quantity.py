import pytest
from hypothesis import given
from hypothesis import strategies as st

from chainfit.model import quantity as q


@pytest.mark.parametrize(
    ("resource", "text", "value"),
    [
        ("cpu", "1.5", 1500),
        ("cpu", ".5", 500),
        ("cpu", "+2", 2000),
        ("cpu", "250m", 250),
        ("cpu", "100u", 1),
        ("cpu", "250000000n", 250),
        ("cpu", "1e3", 1_000_000),
        ("cpu", "25e-2", 250),
        ("memory", "1e6", 10**6),
        ("memory", "1E6", 10**6),
        ("memory", "512M", 512 * 10**6),
        ("memory", "1.5Gi", 3 * 2**29),
        ("memory", "1 Gi", 2**30),
        ("memory", "0.000001E", 10**12),
        ("memory", "1288490188800m", 1288490189),
        ("example.com/nic", "2", 2),
    ],
)
def test_kubernetes_forms_are_read(resource, text, value):
    assert q.parse_amount(resource, text) == q.kubernetes_amount(resource, text) == value


def test_a_cluster_may_report_millibytes():
    assert q.kubernetes_amount("memory", "123456m") == 124


@pytest.mark.parametrize(
    ("resource", "text", "advice"),
    [
        ("memory", "512m", "512Mi"),
        ("memory", "4GB", "4Gi .* or 4G "),
        ("memory", "1.5", "whole number"),
        ("cpu", "500M", "500m"),
        ("cpu", "-1", "negative"),
        ("cpu", "nan", "not an amount"),
        ("cpu", "1,5", "decimal point"),
        ("cpu", "1e400", "too large|millions"),
        ("example.com/nic", "500m", "whole number"),
    ],
)
def test_slips_are_refused_with_advice(resource, text, advice):
    with pytest.raises(ValueError, match=advice):
        q.parse_amount(resource, text)


@pytest.mark.parametrize(
    "text", ["1Gbps", "1 gbps", "1000 Mbit/s", "1G", "1Gb/s", "1e9bps", "1000mbps"]
)
def test_a_gigabit_has_many_spellings(text):
    assert q.parse_bandwidth(text) == 10**9


@pytest.mark.parametrize(
    ("text", "advice"), [("100MB/s", "800Mbps"), ("100MBps", "bytes"), ("200", "no unit")]
)
def test_unclear_bandwidth_is_refused(text, advice):
    with pytest.raises(ValueError, match=advice):
        q.parse_bandwidth(text)


@pytest.mark.parametrize("text", ["7.08us", "7.08\u00b5s", "7.08 \u03bcs", "7080ns", "0.00708ms"])
def test_microseconds_have_many_spellings(text):
    assert q.parse_duration(text) == 7080


def test_durations_may_be_compound():
    assert q.parse_duration("1h30m15s") == 5415 * q.SECOND


@given(st.integers(0, 2**50))
def test_what_is_written_reads_back(value):
    for resource in ("cpu", "memory", "example.com/nic"):
        assert q.parse_amount(resource, q.format_amount(resource, value)) == value
    assert q.parse_bandwidth(q.format_bandwidth(value)) == value
    assert q.parse_duration(q.format_duration(value)) == value
