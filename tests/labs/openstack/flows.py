"""Where networking-sfc's OVS driver steers, from the rules that it has sent to each host's agent.

The API says only what Neutron stored. This replays the driver's messages as the agents would apply
them, and follows a packet from the port that sends it, on the hosts where the ports are bound now.
"""

import json

DROPPED = "dropped"


class Flows:
    def __init__(self, messages, ports, endpoints):
        """`ports` are Neutron's, each with the name of its `server`. `endpoints` are by host."""
        self._ports = {port["id"]: port for port in ports}
        self._endpoints = endpoints
        self._rules = {}
        for message in messages:
            self.receive(message)

    def receive(self, rule):
        sender = rule["egress"] if rule["fwd_path"] or not rule["ingress"] else rule["ingress"]
        key = rule["host"], sender, rule["nsp"], rule["fwd_path"]
        if rule["action"] == "update" and rule["add_fcs"]:
            self._rules[key] = rule
        elif rule["action"] == "delete":
            self._rules.pop(key, None)

    def path(self, chain_id, start, forward=True):
        """The servers that traffic from the port `start` can meet at each hop.

        It is empty if the traffic is not steered, and has DROPPED where a rule leads nowhere.
        """
        hops = []
        senders = [port for port in self._ports.values() if port["name"] == start]
        while True:
            rules = [self._rule_of(port, chain_id, forward) for port in senders]
            next_hops = [hop for rule in rules if rule for hop in rule.get("next_hops") or ()]
            if not next_hops:
                return hops
            assert all(rule and rule.get("next_hops") for rule in rules), (
                "some traffic leaves early"
            )
            reached = [self._exit_of(hop, chain_id, forward) for hop in next_hops]
            hops.append(sorted({port["server"] if port else DROPPED for port in reached}))
            senders = list({port["id"]: port for port in reached if port}.values())

    def _rule_of(self, port, chain_id, forward):
        return self._rules.get((port["binding:host_id"], port["id"], chain_id, forward))

    def _exit_of(self, hop, chain_id, forward):
        """The port by which a packet leaves the next hop, if it gets there."""
        address = hop["mac_address" if forward else "in_mac_address"]
        for port in self._ports.values():
            if port["mac_address"] == address and port["server"]:
                there = self._endpoints[port["binding:host_id"]] == hop["local_endpoint"]
                return port if there and self._rule_of(port, chain_id, forward) else None
        return None


def read_messages(path):
    return [json.loads(line) for line in path.read_text().splitlines()]
