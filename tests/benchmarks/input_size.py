"""Time and memory of whole commands as their input grows tenfold.

python -m tests.benchmarks.input_size
"""

import json
import tempfile
from pathlib import Path

from chainfit.files.writing import to_yaml
from tests.benchmarks.processes import CHAINFIT, measure
from tests.builders import chain_document, function, host, inventory_document


def chains(count, functions=5, **fields):
    return [
        chain_document(f"c{n}", *(function(f"f{i}", **fields) for i in range(functions)))
        for n in range(count)
    ]


def hosts(count):
    entries = (
        host(f"h{i}", 64, capacity={"memory": "64Gi"}, rack=f"r{i // 20}") for i in range(count)
    )
    return [inventory_document(*entries)]


def report(title, folder, *arguments, **files):
    for name, content in files.items():
        (folder / name).write_text(content if isinstance(content, str) else to_yaml(content))
    run = measure(*CHAINFIT, *(folder / a if a in files else a for a in arguments))
    print(f"{title:40} {run.cpu_seconds:5.2f} s {run.megabytes:5.0f} MB", flush=True)


def main(folder):
    planning = ("plan", "chains", "--inventory", "hosts", "-o", "json")
    report("1 chain, 5 hosts", folder, *planning, chains=chains(1), hosts=hosts(5))
    for n in (1, 10):
        report(
            f"{200 * n} chains, 200 hosts",
            folder,
            *planning,
            chains=chains(200 * n),
            hosts=hosts(200),
        )
    for n in (1, 10):
        report(
            f"1 chain, {5000 * n} hosts", folder, *planning, chains=chains(1), hosts=hosts(5000 * n)
        )
    for n in (1, 10):
        report(
            f"{12 * n} functions a chain",
            folder,
            *planning,
            chains=chains(1, 12 * n),
            hosts=hosts(200),
        )
    for n in (1, 10):
        many = chains(1, 3, cpu=120, minInstances=12 * n)
        report(f"{12 * n} instances a function", folder, *planning, chains=many, hosts=hosts(200))
    for n in (1, 10):
        lines = (
            json.dumps({"arrive": i, "chain": c}) + "\n" for i, c in enumerate(chains(10_000 * n))
        )
        report(
            f"validate a trace of {10_000 * n} requests",
            folder,
            "validate",
            "trace",
            trace="".join(lines),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
