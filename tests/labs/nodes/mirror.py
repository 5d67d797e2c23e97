"""A client of the API server for the lab's DNS, which runs on the system's Python."""

import json
import re
import ssl
import threading
import time
import urllib.request


def _key(item):
    return item["metadata"]["name"], item["metadata"]["namespace"]


class Mirror(threading.Thread):
    """Keeps the objects of one kind, by (name, namespace)."""

    def __init__(self, folder, kind):
        super().__init__(daemon=True)
        self._server = re.search(r"https://[\d.:]+", (folder / "kubeconfig").read_text())[0]
        self._token = (folder / "lab-state/tokens.csv").read_text().split(",")[0]
        self._trust = ssl.create_default_context(cafile=folder / "lab-state/ca.crt")
        self._kind = kind
        self.objects = {}
        self.start()

    def _open(self, path):
        headers = {"Authorization": f"Bearer {self._token}"}
        request = urllib.request.Request(f"{self._server}/api/v1/{path}", headers=headers)
        return urllib.request.urlopen(request, context=self._trust)

    def _follow(self):
        with self._open(self._kind) as response:
            listing = json.load(response)
        self.objects = {_key(item): item for item in listing["items"]}
        version = listing["metadata"]["resourceVersion"]
        with self._open(f"{self._kind}?watch=1&resourceVersion={version}") as events:
            for event in map(json.loads, events):
                if event["type"] == "ERROR":
                    return
                if event["type"] == "DELETED":
                    self.objects.pop(_key(event["object"]), None)
                else:
                    self.objects[_key(event["object"])] = event["object"]

    def run(self):
        while True:
            try:
                self._follow()
            except Exception as error:
                print(f"{self._kind}: {error!r}", flush=True)
            time.sleep(1)
