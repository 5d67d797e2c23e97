"""`chainfit run` in a process of its own."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager

import urllib3
from prometheus_client.parser import text_string_to_metric_families

from tests.labs.waiting import eventually


class Controller:
    def __init__(self, arguments, log, environment=None):
        self._log = log
        usual = ["--listen", "127.0.0.1:0", "--log-format", "json"]
        command = [sys.executable, "-m", "chainfit", "run", *usual, *map(str, arguments)]
        with log.open("wb") as stream:
            self.process = subprocess.Popen(command, stderr=stream, env=environment)

    def log(self):
        """Raises if a finished line is not JSON."""
        return [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]

    def said(self, text):
        return [entry for entry in self.log() if text in entry["message"]]

    @property
    def address(self):
        def announced():
            assert self.process.poll() is None, self._log.read_text()
            return re.search(r"listening on ([\d.:]+)", self._log.read_text())

        return eventually(announced)[1]

    def get(self, path):
        return urllib3.request("GET", f"http://{self.address}{path}", timeout=60, retries=False)

    def metric(self, name, **labels):
        """The sum of the series with these labels."""
        families = text_string_to_metric_families(self.get("/metrics").data.decode())
        samples = (s for family in families for s in family.samples if s.name == f"chainfit_{name}")
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    def kill(self):
        self.process.kill()
        self.process.wait()
        crash = re.search("Traceback.*", self._log.read_text(), re.DOTALL)
        assert not crash, crash[0][:4000]


@contextmanager
def controllers(folder, *usual, environment=None):
    """Yields a function that starts one. All are killed at the end."""
    started = []

    def start(*arguments):
        log = folder / f"controller-{len(started)}.log"
        started.append(Controller([*usual, *arguments], log, environment))
        return started[-1]

    try:
        yield start
    finally:
        for controller in started:
            controller.process.kill()
        for controller in started:
            controller.kill()


def write(path, *documents):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n---\n".join(map(json.dumps, documents)) + "\n")
    return path
