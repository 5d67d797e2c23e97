"""`autoscale`, on a platform where a change of size is a restart."""

import pytest

import chainfit
from chainfit import InputError, PlatformError, parse_chain, prometheus
from chainfit.model.quantity import parse_bandwidth
from chainfit.prometheus import Series
from tests.builders import chain_document, function
from tests.controller.rig import Counters, Rig

MBPS = parse_bandwidth("1Mbps")
AUTOSCALE = {"min": "50Mbps", "max": "1Gbps"}


def web(image="firewall:1", **autoscale):
    firewall = function("firewall", 1, maxInstances=10, image=image)
    return chain_document("web", firewall, autoscale=AUTOSCALE | autoscale)


class Site(Rig):
    """One chain that is declared for 100 Mbps, and so has headroom for 80."""

    def __init__(self, root, cpu=16, document=None, **fields):
        super().__init__(root, cpu, **fields)
        self.set_hosts(cpu, platform="kubernetes")
        self.counters = Counters(self)
        self.file = self.declare(document or web())
        self.carry(80, 60)

    def carry(self, mbps, seconds):
        self.counters.set_rates(web=mbps * MBPS)
        self.run(seconds // 5, step=5)

    @property
    def size(self):
        return self.running()["web"].chain.spec.bandwidth / MBPS

    @property
    def instances(self):
        return [instance.resources["cpu"] for instance in self.running()["web"].instances]

    @property
    def resizes(self):
        return self.metric("decisions_total", result="scaled", cause="")


def test_instances_are_added_at_once_and_removed_slowly_and_none_is_resized(tmp_path):
    site = Site(tmp_path)
    declared = site.file.read_text()
    assert (site.instances, site.resizes) == ([1000], 0)
    site.carry(240, 40)
    assert (site.size, site.instances) == (300, [1000] * 3)
    assert site.states() == {"web": "running"}
    assert "300Mbps" in site.message("web")
    site.carry(80, 550)
    assert site.size == 300
    site.carry(80, 150)
    assert (site.size, site.instances) == (100, [1000])
    assert site.file.read_text() == declared


@pytest.mark.parametrize(("stateful", "cpu"), [(False, 1000), (True, 3000)])
def test_a_function_that_cannot_be_split_grows_and_shrinks_if_that_loses_nothing(
    tmp_path, stateful, cpu
):
    document = chain_document("web", function("nat", 1, stateful=stateful), autoscale=AUTOSCALE)
    site = Site(tmp_path, document=document)
    site.carry(240, 60)
    assert site.instances == [3000]
    site.carry(160, 700)
    assert site.size < 240
    assert site.instances == [3000]
    site.carry(80, 1300)
    assert (site.size, site.instances) == (100, [cpu])


@pytest.mark.parametrize(("mbps", "size"), [(0, 50), (5000, 1000)])
def test_the_size_stays_between_min_and_max(tmp_path, mbps, size):
    site = Site(tmp_path)
    site.carry(mbps, 800)
    assert site.size == size


def test_traffic_that_wavers_changes_nothing(tmp_path):
    site = Site(tmp_path)
    for mbps in [86, 60, 70, 85, 40] * 6:
        site.carry(mbps, 60)
    assert site.resizes == 0


def test_bursts_further_apart_than_the_window_soon_stop_moving_it(tmp_path):
    site = Site(tmp_path, controller={"autoscale": {"downAfter": "1m"}})
    counts = []
    for _ in range(8):
        site.carry(240, 45)
        site.carry(80, 195)
        counts.append(site.resizes)
    assert counts[3] == counts[-1]
    site.carry(80, 600)
    assert site.size == 100


def test_missing_measurements_change_nothing_and_a_gap_restarts_the_wait_to_shrink(tmp_path):
    site = Site(tmp_path)
    site.carry(240, 60)
    site.carry(10, 400)
    site.counters.error = PlatformError("an agent does not answer")
    site.carry(10, 1000)
    assert site.size == 300
    assert "no measurement: an agent does not answer" in site.message("web")
    site.counters.error = None
    site.carry(10, 400)
    assert site.size == 300
    assert "no measurement" not in site.message("web")


def test_a_measurement_that_could_not_be_acted_on_in_time_is_dropped(tmp_path):
    site = Site(tmp_path, cpu=1)
    site.carry(240, 60)
    site.counters.error = PlatformError("an agent does not answer")
    site.carry(240, 60)
    site.set_hosts(16, platform="kubernetes")
    site.carry(240, 400)
    assert site.size == 100


def test_a_counter_that_starts_again_or_appears_with_a_past_is_no_traffic(tmp_path):
    site = Site(tmp_path)
    site.counters.restart()
    site.carry(80, 60)
    site.counters.others = {"new-node": 10**15}
    site.carry(80, 60)
    assert site.resizes == 0


def test_growth_that_fits_in_part_is_taken_and_said_and_completed_later(tmp_path):
    site = Site(tmp_path, cpu=3)
    site.carry(480, 120)
    assert site.instances == [1000] * 3
    assert 285 <= site.size <= 300
    assert site.states() == {"web": "running"}
    assert "calls for 600Mbps, which does not fit" in site.message("web")
    site.set_hosts(3, 3, platform="kubernetes")
    site.carry(480, 30)
    assert site.size == 600
    assert "does not fit" not in site.message("web")


def test_the_size_outlives_the_controller_an_edit_and_an_apply_of_the_same_file(tmp_path):
    site = Site(tmp_path)
    site.carry(240, 60)
    site.counters.error = PlatformError("an agent does not answer")
    site.adapter.writes.clear()
    site.restart()
    site.carry(0, 700)
    assert site.adapter.writes == []
    assert (
        chainfit.apply(site.adapter, [parse_chain(web())]).plan.decisions[0].change == "unchanged"
    )
    site.declare(web(image="firewall:2"))
    site.carry(0, 20)
    assert site.running()["web"].chain.spec.functions[0].image == "firewall:2"
    assert (site.size, sum(site.instances)) == (300, 3000)


def test_a_new_range_applies_at_once_and_without_autoscale_the_declared_size_does(tmp_path):
    site = Site(tmp_path)
    site.declare(web(min="400Mbps"))
    site.carry(80, 20)
    assert site.size == 400
    document = web()
    del document["spec"]["autoscale"]
    site.declare(document)
    site.carry(80, 20)
    assert (site.size, site.message("web")) == (100, "")


def test_a_dry_run_only_says_the_size(tmp_path):
    site = Site(tmp_path)
    site.dry_run = True
    site.restart()
    site.carry(240, 60)
    assert (site.size, site.message("web")) == (100, "it would be sized for 300Mbps")


@pytest.mark.parametrize(
    ("values", "size", "said"),
    [
        ([100e6, 140e6], 300, "300Mbps"),
        ([], 100, "no fresh result"),
        ([float("nan")], 100, "not an amount"),
        ([float("inf")], 100, "not an amount"),
        ([-1], 100, "not an amount"),
    ],
)
def test_a_query_counts_only_if_it_gives_amounts(tmp_path, monkeypatch, values, size, said):
    monkeypatch.setattr(prometheus, "ask", lambda *_: [Series({}, value) for value in values])
    server = {"prometheus": {"url": "http://127.0.0.1:9090"}}
    site = Site(tmp_path, document=web(query="traffic"), load=server)
    site.carry(80, 700)
    assert site.size == size
    assert said in site.message("web")


def test_a_chain_that_nothing_can_measure_says_what_is_missing(tmp_path):
    rig = Rig(tmp_path, 4)
    rig.declare(web())
    rig.run()
    assert "set autoscale.query" in rig.message("web")
    rig.declare(web(query="traffic"))
    rig.run()
    assert "load.prometheus.url" in rig.message("web")


def test_all_that_is_stated_for_the_traffic_scales_with_it(tmp_path):
    functions = [function("a", 1, bandwidth="10Mbps"), function("b", packetTime="1us")]
    document = chain_document("web", *functions, autoscale=AUTOSCALE, returnBandwidth="1Gbps")
    site = Site(tmp_path, document=document)
    site.carry(160, 60)
    spec = site.running()["web"].chain.spec
    assert [(f.cpu, f.bandwidth) for f in spec.functions] == [(2000, 20 * MBPS), (None, None)]
    assert spec.return_bandwidth == 2000 * MBPS


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"autoscale": {"min": "2Gbps", "max": "1Gbps"}}, "min is above max"),
        ({"autoscale": {"min": "0Mbps", "max": "1Gbps"}}, "min must be above zero"),
        ({"autoscale": AUTOSCALE | {"scaledFrom": "1Mbps"}}, "set by chainfit alone"),
        ({"autoscale": AUTOSCALE, "bandwidth": "0Mbps"}, "bandwidth above zero"),
    ],
)
def test_a_block_that_cannot_work_is_refused(fields, fault):
    with pytest.raises(InputError, match=fault):
        parse_chain(chain_document("web", function("a"), **fields))
