"""How long requests fail after a node loses power, and when the chain is whole again.

    python -m tests.benchmarks.power_loss [--runs 3] [--down-after 10]

It needs the nodes lab. The times are seconds after the power was cut.
"""

import argparse
import tempfile
from pathlib import Path

from tests.labs.nodes.chains import deploy, split_relay
from tests.labs.nodes.cluster import PATIENCE, running_nodes
from tests.labs.nodes.power_loss import cut_power, host_to_cut_off

CHAINS = {
    "two instances a function": split_relay((2, 2, 2), survives="host"),
    "one instance a function": split_relay((1, 1, 1)),
}


def measure(nodes, chain, down_after):
    nodes.reset()
    nodes.install(settings={"kubernetes": {"downAfter": f"{down_after}s"}})
    deploy(nodes, chain)
    times = cut_power(nodes, host_to_cut_off(nodes), "tcp-relay", PATIENCE + down_after)
    return (
        f"not Ready at {times.not_ready:.1f}, last failure at {times.last_failure:.1f} "
        f"({times.share_failed:.0%} failed until then), first new pod at {times.replaced:.1f}, "
        f"whole at {times.whole:.1f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--down-after", type=int, default=10, help="in seconds")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        running_nodes(Path(folder)) as nodes,
        nodes.network(),
    ):
        for name, chain in CHAINS.items():
            for _ in range(options.runs):
                print(f"{name}: {measure(nodes, chain, options.down_after)}", flush=True)


if __name__ == "__main__":
    main()
