import pytest

from tests.builders import chain, cluster, decide, function, host, link

TWO = function("a", 2), function("b", 2)
CASES = {
    "too large": (
        cluster("2500m", 2, 2, 1),
        chain("c", function("transcoder", 6, maxInstances=2)),
        (
            "cpu",
            "transcoder needs 6 CPU in at most 2 instances; "
            "the two emptiest hosts have 2.5 and 2 free",
            "maxInstances: 3 on transcoder",
        ),
    ),
    "too much in all": (
        cluster(3),
        chain("c", *TWO),
        ("cpu", "needs 4 CPU and all hosts together have 3 free", "75% of each function's CPU"),
    ),
    "fragments": (
        cluster(3, "1500m"),
        chain("c", *TWO),
        ("cpu", "lie on 2 hosts, at most 3 on one", "it fits with"),
    ),
    "memory": (
        cluster(host("h", 8, capacity={"memory": "1Gi"})),
        chain("c", function("a", perInstance={"memory": "2Gi"})),
        (
            "resources",
            "2Gi memory for each instance; no host it may use has more than 1Gi",
            "1Gi memory",
        ),
    ),
    "pod limit": (
        cluster(host("h", 8, maxInstances=0)),
        chain("c", *TWO),
        ("resources", "pod limit", ""),
    ),
    "selector": (
        cluster(8),
        chain("c", function("a", hostSelector={"gpu": "yes"})),
        ("hosts", "gpu=yes", "hostSelector"),
    ),
    "taint": (
        cluster(host("h", 8, taints=[{"key": "edge"}])),
        chain("c", *TWO),
        ("hosts", "taints of its hosts: edge", "tolerations"),
    ),
    "cordoned": (
        cluster(host("h", 8, schedulable=False)),
        chain("c", *TWO),
        ("hosts", "schedulable", ""),
    ),
    "spread": (
        cluster(8),
        chain("c", *TWO, spread="host"),
        ("spread", "needs 2 hosts, and there are 1", "spread: none"),
    ),
    "hops": (
        cluster(2, 2),
        chain("c", *TWO, maxHops=1),
        ("limits", "within maxHops 1", "maxHops: 2"),
    ),
    "delay": (
        cluster(2, 2, links=[link("h0", "h1", delay="3ms")]),
        chain("c", *TWO, maxDelay="1ms"),
        ("limits", "within maxDelay 1ms", "maxDelay: 3ms"),
    ),
    "bandwidth": (
        cluster(2, 2, links=[link("h0", "h1", bandwidth="50Mbps")]),
        chain("c", *TWO),
        ("bandwidth", "the link from h0 to h1, with 50Mbps free", "50% of its traffic"),
    ),
    "bandwidth, not the limit": (
        cluster(
            host("a", 2, bandwidth="50M"),
            host("b", 2),
            host("closed", 2, bandwidth="1M", schedulable=False),
        ),
        chain("c", *TWO, maxHops=12),
        ("bandwidth", "the port of a", "50% of its traffic"),
    ),
    "bandwidth, not of a link that it would not take": (
        cluster(8, 0, links=[link("in", "h0", bandwidth="50M"), link("h0", "h1", bandwidth="1M")]),
        chain("c", *TWO, ingress={"at": ["in"]}),
        ("bandwidth", "the link from in to h0", "50% of its traffic"),
    ),
    "the size of the balancer": (
        cluster(8),
        chain("c", function("a", minInstances=2), balancer={"image": "lb", "cpu": 9}),
        ("resources", "the balancer needs 9 CPU", ""),
    ),
    "no link": (
        cluster(2, 2, 0, links=[link("h0", "h2")]),
        chain("c", *TWO),
        ("bandwidth", "links join its hosts", ""),
    ),
    "balancer": (
        cluster(8),
        chain(
            "c",
            function("a", minInstances=2),
            balancer={"image": "lb", "hostSelector": {"lb": "1"}},
        ),
        ("hosts", "the balancer needs a host with lb=1", ""),
    ),
    "many small hosts": (
        cluster(*[1] * 40),
        chain("c", function("a", 30)),
        ("cpu", "30 CPU", "maxInstances: 30 on a"),
    ),
    "unknown place": (
        cluster(8),
        chain("c", *TWO, ingress={"at": ["h00"]}),
        ("platform", "did you mean 'h0'", ""),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_rejection_says_why_and_what_would_fit(case):
    snapshot, wanted, (cause, reason, remedy) = CASES[case]
    rejection = decide(snapshot, wanted).rejection
    assert rejection.cause == cause
    assert reason in rejection.reason
    assert remedy in rejection.remedy


def test_functions_that_fit_only_one_by_one_are_counted_at_their_true_sizes():
    functions = (function(name, 1, perInstance={"cpu": 1}, cpuSizes=[3]) for name in "abc")
    rejection = decide(cluster(5, 5), chain("c", *functions)).rejection
    assert "they need 9 CPU" in rejection.reason
