"""A cluster as text for a person. What needs attention comes last, where a terminal shows it."""

from collections.abc import Iterator, Mapping

from rich.text import Text

from chainfit.health import HealthCheck
from chainfit.model.chain import ChainKey
from chainfit.model.health import Health
from chainfit.model.quantity import CPU, MEMORY, show_amount, show_bandwidth
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.report import utilization, words
from chainfit.report.text import STYLES, bar, line, sections, table
from chainfit.report.utilization import LinkLoad, usage_of


def status_lines(snapshot: Snapshot, band: ScarceBand) -> Iterator[Text]:
    check = HealthCheck(snapshot)
    health = check.of_all()
    yield from sections(
        _hosts(snapshot, band),
        _racks(snapshot),
        _resources(snapshot),
        _links(utilization.fullest_links(check.network)),
        _chains(snapshot, health),
        _reasons(health),
    )
    hosts = words.counted(len(snapshot.substrate.hosts), "host")
    chains = words.counted(len(health), "chain")
    if all(found.state == "healthy" for found in health.values()):
        yield line(f"{hosts}, {chains} running", "bold")
    else:
        yield line(f"{hosts}, {chains}: {words.health_counts(health.values())}", "bold")
    yield line(f"φ {snapshot.phi(band):.2f} ({words.phi_meaning(band)})")


def _hosts(snapshot: Snapshot, band: ScarceBand) -> Iterator[Text]:
    scarce = {host.name for host in snapshot.scarce_hosts(band)}
    rows = []
    for host in snapshot.substrate.hosts:
        cpu = usage_of(snapshot, host, CPU)
        others = (
            f"{words.used_of(name, usage)} {name}"
            for name, usage in utilization.host_usage(snapshot, host).items()
            if name not in (CPU, MEMORY)
        )
        rows.append(
            (
                host.name,
                host.rack,
                words.used_of(CPU, cpu),
                bar(cpu.share),
                show_amount(CPU, cpu.free),
                words.used_of(MEMORY, usage_of(snapshot, host, MEMORY)),
                ", ".join(others),
                words.host_state(host, host.name in scarce),
            )
        )
    return table(("HOST", "RACK", "CPU", "", "FREE", "MEMORY", "ALSO", ""), rows)


def _racks(snapshot: Snapshot) -> Iterator[Text]:
    rows = (
        (
            rack.name,
            str(rack.hosts),
            words.used_of(CPU, rack.cpu),
            bar(rack.cpu.share),
            "" if rack.uplink is None else show_bandwidth(rack.uplink),
        )
        for rack in utilization.rack_totals(snapshot)
    )
    return table(("RACK", "HOSTS", "CPU", "", "UPLINK"), rows)


def _resources(snapshot: Snapshot) -> Iterator[Text]:
    rows = (
        (
            total.name,
            words.used_of(total.name, total.usage),
            bar(total.usage.share),
            show_amount(total.name, total.stranded),
            f"{total.nearly_full} of {total.hosts}",
        )
        for total in utilization.resource_totals(snapshot)
    )
    nearly_full = f"HOSTS {utilization.NEARLY_FULL:.0%} FULL"
    return table(("RESOURCE", "USED", "", "STRANDED", nearly_full), rows)


def _links(links: list[LinkLoad]) -> Iterator[Text]:
    rows = ((words.link_name(x), words.link_traffic(x), bar(x.usage.share)) for x in links)
    return table(("FULLEST LINKS", "TRAFFIC", ""), rows)


def _chains(snapshot: Snapshot, health: Mapping[ChainKey, Health]) -> Iterator[Text]:
    rows = (
        (
            str(placement.key),
            f"{sum(map(snapshot.is_up, placement.instances))}/{len(placement.instances)}",
            health[placement.key].state,
            words.route(placement),
            ", ".join(dict.fromkeys(instance.host for instance in placement.instances)),
        )
        for placement in snapshot.chains
    )
    return table(("CHAIN", "READY", "HEALTH", "FUNCTIONS", "HOSTS"), rows)


def _reasons(health: Mapping[ChainKey, Health]) -> Iterator[Text]:
    for state in ("degraded", "down"):
        for key, found in health.items():
            if found.state == state:
                yield Text.assemble(
                    line(f"{key} is {state}", STYLES[state]), line(f": {found.reason}")
                )
