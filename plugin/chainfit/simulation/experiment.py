"""Runs a scenario: every policy on the same draws, for each repeat and each point of the sweep."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any, NamedTuple

from chainfit.errors import InputError
from chainfit.files.inventory import inventories_in
from chainfit.files.loading import is_kind, read_documents
from chainfit.files.parsing import Faults, Parsed
from chainfit.files.validation import validate
from chainfit.model.chain import ServiceChain
from chainfit.model.document import Location
from chainfit.model.plan import Decision
from chainfit.model.snapshot import Snapshot
from chainfit.simulation.clusters import inventory_from, with_links_scaled
from chainfit.simulation.draws import BadDraw, in_template
from chainfit.simulation.engine import simulate
from chainfit.simulation.scenario import Contender, Scenario, ScenarioSpec
from chainfit.simulation.tally import Result
from chainfit.simulation.trace import Arrival
from chainfit.simulation.workloads import arrivals_from, as_contender_sees

TRIAL_DRAWS = 20
_TEMPLATE_OF = {
    "hosts": ("host",),
    "racks": ("rack",),
    "links": ("link",),
    "offers": ("offers", "offer"),
}


class Row(NamedTuple):
    policy: str
    point: dict[str, float]
    """The swept values at which this row was run."""
    repeats: list[Result]

    @property
    def figures(self) -> dict[str, float]:
        """The mean over the repeats."""
        return {
            name: fmean(r.figures[name] for r in self.repeats) for name in self.repeats[0].figures
        }

    @property
    def rejections(self) -> dict[str, int]:
        return dict(sum((Counter(result.rejections) for result in self.repeats), Counter()))


@dataclass(frozen=True, slots=True)
class _Drawn(Parsed):
    """A document drawn from templates. Its faults are reported where the templates stand."""

    template_at: Callable[[Location], Location] = lambda location: location
    origin: Parsed | None = None

    def report(self, faults: Faults, location: Location, message: str) -> None:
        assert self.origin is not None
        self.origin.report(
            faults, in_template(self.origin.data, self.template_at(location)), message
        )


def _cluster_template(location: Location) -> Location:
    section = _TEMPLATE_OF.get(str(location[1]), ()) if len(location) > 1 else ()
    return ("spec", "cluster", *section, *location[3:])


@dataclass
class Experiment:
    spec: ScenarioSpec
    document: Parsed

    @property
    def inventory_file(self) -> Path | None:
        name = self.spec.cluster.inventory
        return Path(self.document.file).parent / name if name else None

    def points(self) -> list[dict[str, float]]:
        swept = self.spec.sweep.as_written()
        return [dict(zip(swept, values, strict=True)) for values in product(*swept.values())]

    def run(
        self, given: Snapshot | None, starting: Callable[[str, int], Callable[[Decision], object]]
    ) -> Iterator[Row]:
        """`given` replaces the scenario's cluster. `starting` gets a run's title and its length."""
        seeds = range(self.spec.seed, self.spec.seed + self.spec.repeats)
        for point, contender in product(self.points(), self.spec.policies):
            name = contender.name or contender.policy
            yield Row(
                name,
                point,
                [
                    self._once(
                        given,
                        point,
                        contender,
                        seed,
                        starting(f"{name}, seed {seed}", self._length(point)),
                    )
                    for seed in seeds
                ],
            )

    def _length(self, point: dict[str, float]) -> int:
        workload = self.spec.workload
        level = (1 + workload.daily.low) / 2 if workload.daily else 1
        expected = point.get("rate", workload.rate) * level * (workload.duration or float("inf"))
        return round(min(point.get("requests") or workload.requests or expected, expected))

    def _once(
        self,
        given: Snapshot | None,
        point: dict[str, float],
        contender: Contender,
        seed: int,
        on_decision: Callable[[Decision], object],
    ) -> Result:
        snapshot = given or self._cluster(seed)
        if "linkScale" in point:
            snapshot = replace(
                snapshot, substrate=with_links_scaled(snapshot.substrate, point["linkScale"])
            )
        arrivals = self._arrivals(list(snapshot.substrate.host_named), seed, point)
        seen = (as_contender_sees(arrival, contender) for arrival in arrivals)
        settings = contender.model_copy(update={"seed": contender.seed + seed})
        return simulate(
            snapshot, seen, settings, on_decision, contender.power, make_room=contender.make_room
        )

    @contextmanager
    def _drawing(self) -> Iterator[Faults]:
        faults = Faults()
        try:
            yield faults
        except BadDraw as error:
            self.document.report(faults, error.location, str(error))
        faults.check()

    def _cluster(self, seed: int) -> Snapshot:
        with self._drawing() as faults:
            data = inventory_from(self.spec.cluster, Random(f"cluster {seed}"))
            drawn = _Drawn(data, "", template_at=_cluster_template, origin=self.document)
            substrate = inventories_in([drawn], faults).substrate
        return Snapshot(substrate.as_one_graph())

    def _arrivals(self, hosts: list[str], seed: int, point: dict[str, float]) -> Iterator[Arrival]:
        swept = {name: value for name, value in point.items() if name != "linkScale"}
        with self._drawing() as faults:

            def read(data: dict[str, Any]) -> ServiceChain:
                drawn = _Drawn(
                    data,
                    "",
                    template_at=lambda at: ("spec", "workload", "chain", *at[1:]),
                    origin=self.document,
                )
                chain = validate(ServiceChain, drawn, faults)
                faults.check()
                assert chain is not None
                return chain

            workload = self.spec.workload.model_copy(update=swept)
            yield from arrivals_from(workload, hosts, Random(f"workload {seed}"), read)

    def try_drawing(self, faults: Faults) -> None:
        """Templates can only be checked by drawing from them."""
        for attempt in (
            lambda: self.inventory_file or self._cluster(self.spec.seed),
            lambda: list(islice(self._arrivals(["host"], self.spec.seed, {}), TRIAL_DRAWS)),
        ):
            try:
                attempt()
            except InputError as error:
                faults.absorb(error)


def experiment_in(document: Parsed, faults: Faults) -> Experiment | None:
    scenario = (
        validate(Scenario, document, faults) if is_kind(document, faults, "Scenario") else None
    )
    if scenario is None:
        return None
    experiment = Experiment(scenario.spec, document)
    experiment.try_drawing(faults)
    return experiment


def load_experiment(path: Path) -> Experiment:
    faults = Faults()
    found = [experiment_in(document, faults) for document in read_documents([path], faults)]
    faults.check()
    if len(found) != 1 or found[0] is None:
        raise InputError(f"{path}: expected one Scenario, and found {len(found)}")
    return found[0]
