"""Short ways to write chains and clusters in tests, in the words of the file formats."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

from chainfit import Settings, Snapshot, parse_chain, plan
from chainfit.files.inventory import inventories_in
from chainfit.files.loading import from_data
from chainfit.files.parsing import Faults, Parsed
from chainfit.model.document import API_VERSION
from chainfit.model.platform import Platform

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"


def function(name, cpu=None, **fields):
    sized = {} if "packetTime" in fields else {"cpu": 1 if cpu is None else cpu}
    return {"name": name, "image": f"example.com/{name}:1", **sized, **fields}


def chain_document(name, *functions, namespace="", **spec):
    return {
        "apiVersion": API_VERSION,
        "kind": "ServiceChain",
        "metadata": {"name": name, "namespace": namespace} if namespace else {"name": name},
        "spec": {"bandwidth": "100Mbps", "functions": list(functions), **spec},
    }


def chain(name, *functions, **fields):
    return parse_chain(chain_document(name, *functions, **fields))


def host(name, cpu, **fields):
    return {"name": name, **fields, "capacity": {"cpu": cpu, **fields.get("capacity", {})}}


def link(a, b, **fields):
    return {"between": [a, b], **fields}


def inventory_document(*hosts, **spec):
    """A number stands for a host with that much CPU, named h0, h1 and so on."""
    entries = [h if isinstance(h, dict) else host(f"h{i}", h) for i, h in enumerate(hosts)]
    return {"apiVersion": API_VERSION, "kind": "Inventory", "spec": {"hosts": entries, **spec}}


def cluster(*hosts, platform=None, **spec):
    faults = Faults()
    found = inventories_in([Parsed(inventory_document(*hosts, **spec), "")], faults)
    faults.check()
    return Snapshot(found.substrate.as_one_graph(), platform=platform or Platform())


def settings(**fields):
    return from_data(Settings, fields)


def decide(snapshot, one_chain, **fields):
    return plan(snapshot, [one_chain], settings(**fields)).decisions[0]


def running(snapshot, *chains, **fields):
    """The cluster with these chains deployed."""
    result = plan(snapshot, chains, settings(**fields))
    assert not result.rejected, result.rejected[0].rejection
    return result.after


def counts(placement):
    return dict(Counter(i.function for i in placement.instances if i.role == "function"))


def hosts_of(placement):
    return {instance.name: instance.host for instance in placement.instances}


def run_chainfit(*arguments, **options):
    """The real program, in a process of its own."""
    command = [sys.executable, "-m", "chainfit", *map(str, arguments)]
    options = {"cwd": ROOT, "timeout": 600, "encoding": "utf-8", **options}
    return subprocess.run(command, capture_output=True, check=False, **options)
