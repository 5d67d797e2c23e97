"""Start one OpenStack program of the lab.

run.py wsgi MODULE PORT [ARG...]    serve MODULE.application on 127.0.0.1
run.py SCRIPT [ARG...]              run a console script of this venv
"""

import ast
import gc
import importlib
import json
import os
import runpy
import sys
import threading
import time
from pathlib import Path

from oslo_utils import netutils


def hurry_heat() -> None:
    """Heat looks at a resource once a second, which is most of the time that a stack takes here."""
    import oslo_service.backend

    oslo_service.backend.init_backend(oslo_service.backend.BackendType.THREADING)
    from heat.engine import scheduler

    sleep = scheduler.TaskRunner._sleep
    scheduler.TaskRunner._sleep = lambda self, seconds: sleep(self, seconds and seconds / 4)


def parse_one_at_a_time() -> None:
    """Python 3.11 can fail when two threads parse at once. Heat then drops a task, and hangs."""
    parse = ast.parse
    lock = threading.RLock()

    def locked(*arguments, **options):
        with lock:
            return parse(*arguments, **options)

    ast.parse = locked


def record_flow_rules() -> None:
    """No agent runs, so what the OVS driver would send to one is written to a file instead.

    While a file with the suffix `.fail` stands beside it, the next rule cannot be sent.
    """
    from networking_sfc.services.sfc.drivers.ovs.rpc import SfcAgentRpcClient

    path = Path(os.environ["LAB_FLOW_RULES"])
    failure = path.with_suffix(".fail")

    def recorder(action: str):
        def record(client, context, rule):
            if action == "update" and failure.exists():
                failure.unlink()
                raise ConnectionError("the lab was asked to lose this rule")
            with path.open("a") as file:
                file.write(json.dumps(rule | {"action": action, "time": time.time()}) + "\n")

        return record

    SfcAgentRpcClient.ask_agent_to_update_flow_rules = recorder("update")
    SfcAgentRpcClient.ask_agent_to_delete_flow_rules = recorder("delete")


def main() -> None:
    gc.set_threshold(100_000, 20, 100)  # the collector's default pace slows these large programs
    parse_one_at_a_time()
    # Nova and Neutron derive default addresses from the routing table on import.
    netutils.get_my_ipv4 = lambda: "127.0.0.1"
    netutils.get_my_ipv6 = lambda: "::1"

    if sys.argv[1] == "wsgi":
        module, port = sys.argv[2], int(sys.argv[3])
        sys.argv = [module, *sys.argv[4:]]
        app = importlib.import_module(module).application
        if module.startswith("neutron"):
            record_flow_rules()
        from cheroot.wsgi import Server

        Server(("127.0.0.1", port), app, numthreads=16, request_queue_size=128).safe_start()
    else:
        if sys.argv[1] == "heat-engine":
            hurry_heat()
        sys.argv = [str(Path(sys.executable).with_name(sys.argv[1])), *sys.argv[2:]]
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
