"""The OpenStack lab as tests see it, through a connection that shares nothing with chainfit's."""

import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import openstack
from openstack.config.loader import OpenStackConfig

from tests.labs import waiting
from tests.labs.openstack.flows import Flows, read_messages

SCRIPT = Path(__file__).with_name("lab.sh")
eventually = partial(waiting.eventually, pause=0.25)  # the services are slow, and share our cores

CHAINFIT = (sys.executable, "-m", "chainfit")
HOSTS = ("cmp1", "cmp2", "cmp3", "cmp4", "cmp5")
NFV_HOSTS = ("nfv1", "nfv2")
"""They have dedicated CPUs, and are disabled until a test enables them."""
ENDPOINTS = {host: f"192.0.2.{n}" for n, host in enumerate((*HOSTS, *NFV_HOSTS), 1)}
_STEERING = ("port_chains", "port_pair_groups", "port_pairs", "flow_classifiers")


class Killed(BaseException):
    """Raised from a Progress to stop at one step. Like SIGKILL, it passes every handler by."""


@contextmanager
def running_lab():
    """The lab that CHAINFIT_OPENSTACK_LAB names, or else a new one."""
    if given := os.environ.get("CHAINFIT_OPENSTACK_LAB"):
        yield Lab(Path(given))
        return
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    directory = cache / "chainfit" / "openstack-lab"
    subprocess.run([SCRIPT, "up", directory], check=True, timeout=1800)
    try:
        yield Lab(directory)
    finally:
        subprocess.run([SCRIPT, "down", directory], check=True, timeout=300)


class Lab:
    def __init__(self, directory):
        self.directory = directory
        self.clouds = directory / "clouds.yaml"
        self.programs = directory / "venv" / "bin"
        self.flow_rules = directory / "state" / "flow-rules.jsonl"
        assert self.clouds.is_file(), f"no lab runs in {directory}"
        config = OpenStackConfig(config_files=[str(self.clouds)], load_envvars=False)
        self.admin = openstack.connection.Connection(config=config.get_one("lab"))
        self.project = self.admin.current_project_id
        listed = self.call("placement", "GET", "/resource_providers")["resource_providers"]
        self.providers = {entry["name"].replace(".lab", ""): entry["uuid"] for entry in listed}

    @property
    def environment(self):
        """For a process that is to know this cloud and no other."""
        inherited = {name: value for name, value in os.environ.items() if name[:3] != "OS_"}
        return inherited | {"OS_CLIENT_CONFIG_FILE": str(self.clouds), "OS_CLOUD": "lab"}

    def chainfit(self, *arguments, status=0, **variables):
        command = [*CHAINFIT, *map(str, arguments), "--openstack"]
        done = subprocess.run(
            command, env=self.environment | variables, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    @contextmanager
    def background(self, *arguments):
        """A chainfit process, killed with SIGKILL when the block ends."""
        command = [*CHAINFIT, *map(str, arguments), "--openstack"]
        with subprocess.Popen(command, env=self.environment, stdout=subprocess.DEVNULL) as process:
            try:
                yield process
            finally:
                process.kill()

    def call(self, service, method, path, body=None):
        version = {"compute": "2.61", "placement": "1.29"}.get(service)
        proxy = getattr(self.admin, service)
        response = proxy.request(path, method, json=body, microversion=version)
        openstack.exceptions.raise_from_response(response)
        with suppress(ValueError):
            return response.json()

    def listed(self, service, path, key=None):
        return self.call(service, "GET", path)[key or path.rpartition("/")[2]]

    def servers(self):
        """Those of every project, by name."""
        servers = self.listed("compute", "/servers/detail?all_tenants=1", "servers")
        return {server["name"]: server for server in servers}

    def where(self):
        """The host of each server that is ACTIVE, and the status of any other."""
        return {
            name: s["OS-EXT-SRV-ATTR:host"] if s["status"] == "ACTIVE" else s["status"]
            for name, s in self.servers().items()
        }

    def ids(self):
        return {name: server["id"] for name, server in self.servers().items()}

    def stacks(self):
        return {stack["stack_name"]: stack for stack in self.listed("orchestration", "/stacks")}

    def at_rest(self):
        """Waits for Heat, and gives the status of each stack."""

        def check():
            found = {name: stack["stack_status"] for name, stack in self.stacks().items()}
            passing = ("IN_PROGRESS", "DELETE_COMPLETE")
            return not any(status.endswith(passing) for status in found.values()) and [found]

        return eventually(check)[0]

    def usage(self, host):
        usages = self.listed("placement", f"/resource_providers/{self.providers[host]}/usages")
        return {name: amount for name, amount in usages.items() if amount}

    def numa_cells(self):
        """The host's cell that Nova has pinned each server to, in rising order."""
        paths = (f"/servers/{server}/topology" for server in self.ids().values())
        found = (self.admin.compute.get(path, microversion="2.78").json() for path in paths)
        return sorted(node["host_node"] for topology in found for node in topology["nodes"])

    def steering(self):
        """For each port chain, the servers that traffic meets at each hop."""
        names = {server["id"]: name for name, server in self.servers().items()}
        ports = {port["id"]: port["device_id"] for port in self.listed("network", "/ports")}
        chains, groups, pairs = (self.listed("network", f"/sfc/{kind}") for kind in _STEERING[:3])
        server = {pair["id"]: names.get(ports[pair["ingress"]]) for pair in pairs}
        hop = {
            group["id"]: sorted(server[pair] for pair in group["port_pairs"]) for group in groups
        }
        return {c["name"]: [hop[group] for group in c["port_pair_groups"]] for c in chains}

    def flows(self, messages=None):
        names = {server["id"]: name for name, server in self.servers().items()}
        ports = [
            p | {"server": names.get(p["device_id"])} for p in self.listed("network", "/ports")
        ]
        return Flows(self.messages() if messages is None else messages, ports, ENDPOINTS)

    def messages(self):
        """What the OVS driver has sent to the agents during this test."""
        return read_messages(self.flow_rules)

    def chain_id(self, name):
        """The number by which flow rules know the chain's port chain."""
        listed = self.listed("network", "/sfc/port_chains")
        return next(c["chain_id"] for c in listed if c["name"] == f"chainfit_{name}")

    def path(self, name):
        """The servers that the driver leads the chain's traffic through, hop by hop."""
        return self.flows().path(self.chain_id(name), "client")

    def reply_path(self, name):
        return self.flows().path(self.chain_id(name), "origin", forward=False)

    def lose_a_flow_rule(self):
        """Makes the driver fail once, after Neutron has stored the change."""
        self.flow_rules.with_suffix(".fail").touch()

    def server_ports(self):
        return [port for port in self.listed("network", "/ports") if port["device_id"]]

    def contents(self):
        """The id of everything that chainfit might make, and all usage."""
        found = {kind: self.listed("network", f"/sfc/{kind}") for kind in _STEERING}
        found["ports"] = self.listed("network", "/ports")
        found["flavors"] = self.listed("compute", "/flavors?is_public=None", "flavors")
        found["servers"], found["stacks"] = self.servers().values(), self.stacks().values()
        ids = {kind: sorted(entry["id"] for entry in entries) for kind, entries in found.items()}
        return ids | {host: self.usage(host) for host in self.providers}

    def occupy(self, host, **amounts):
        """Takes room as another tenant's server would, and gives the consumer's id."""
        consumer = str(uuid.uuid4())
        allocations = {self.providers[host]: {"resources": amounts}}
        body = {"allocations": allocations, "consumer_generation": None}
        body |= {"project_id": "another", "user_id": "another"}
        self.call("placement", "PUT", f"/allocations/{consumer}", body)
        return consumer

    def vacate(self, consumer):
        self.call("placement", "DELETE", f"/allocations/{consumer}")

    def service(self, host):
        return self.listed("compute", f"/os-services?binary=nova-compute&host={host}", "services")[
            0
        ]

    def set_service(self, host, **change):
        self.call("compute", "PUT", f"/os-services/{self.service(host)['id']}", change)

    @contextmanager
    def silent(self, host):
        """The host's compute service stands still, and seems to have done so for an hour."""
        pid = int((self.directory / "pids" / f"nova-{host}").read_text().split()[0])
        earlier = "UTC_TIMESTAMP() - INTERVAL 1 HOUR"
        update = f"UPDATE services SET updated_at = {earlier}, last_seen_up = {earlier}"
        client = ["mariadb", "--no-defaults", f"--socket={self.directory}/state/db.sock", "nova"]

        def backdated():  # a report may have been on its way
            subprocess.run([*client, "-e", f"{update} WHERE host = '{host}'"], check=True)
            time.sleep(0.5)
            return self.service(host)["state"] == "down"

        os.kill(pid, signal.SIGSTOP)
        try:
            eventually(backdated)
            yield
        finally:
            os.kill(pid, signal.SIGCONT)
            eventually(lambda: self.service(host)["state"] == "up")

    def traits(self, host):
        return self.listed("placement", f"/resource_providers/{self.providers[host]}/traits")

    def change_traits(self, host, change):
        path = f"/resource_providers/{self.providers[host]}/traits"
        current = self.call("placement", "GET", path)
        if (traits := change(set(current["traits"]))) != set(current["traits"]):
            self.call("placement", "PUT", path, current | {"traits": sorted(traits)})

    @contextmanager
    def with_trait(self, trait, *hosts):
        for host in hosts:
            self.change_traits(host, lambda traits: traits | {trait})
        try:
            yield
        finally:
            for host in hosts:
                self.change_traits(host, lambda traits: traits - {trait})

    @contextmanager
    def aggregate(self, *hosts, **metadata):
        compute = self.admin.compute
        aggregate = compute.create_aggregate(name="of-a-test")
        compute.set_aggregate_metadata(aggregate, **metadata)
        for host in hosts:
            compute.add_host_to_aggregate(aggregate, host)
        try:
            yield
        finally:
            for host in hosts:
                compute.remove_host_from_aggregate(aggregate, host)
            compute.delete_aggregate(aggregate)

    def set_metadata(self, server, **metadata):
        path = f"/servers/{self.ids()[server]}/metadata"
        self.call("compute", "POST", path, {"metadata": metadata})

    def hand_to_heat(self, name, template, **parameters):
        body = {"stack_name": name, "template": template, "parameters": parameters}
        self.call("orchestration", "POST", "/stacks", body)

    def reset(self):
        """Back to an empty cloud with every host in service, but for the NFV hosts."""
        self.flow_rules.with_suffix(".fail").unlink(missing_ok=True)
        for _ in range(3):  # a shared instance goes only after its chains
            for name, stack in self.stacks().items():
                self.call("orchestration", "DELETE", f"/stacks/{name}/{stack['id']}")
            self.at_rest()
        assert not self.stacks()
        self.flow_rules.write_text("")
        for host, provider in self.providers.items():
            for consumer in self.listed("placement", f"/resource_providers/{provider}/allocations"):
                self.vacate(consumer)
            self.change_traits(host, lambda traits: {t for t in traits if "CHAINFIT" not in t})
        for service in self.listed("compute", "/os-services?binary=nova-compute", "services"):
            status = "disabled" if service["host"] in NFV_HOSTS else "enabled"
            if service["status"] != status or service["forced_down"]:
                self.set_service(service["host"], status=status, forced_down=False)
