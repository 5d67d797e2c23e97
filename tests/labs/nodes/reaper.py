"""Removes a deleted pod once its containers have ended: reaper.py DIR.

The kubelet of 1.20 does so only at a later periodic sync, up to a minute afterwards. The tests
would spend most of their time waiting for that.
"""

import sys
from contextlib import suppress
from pathlib import Path
from urllib.error import HTTPError

from mirror import Mirror


class Reaper(Mirror):
    def changed(self, pod):
        metadata = pod["metadata"]
        containers = pod["status"].get("containerStatuses", ())
        # A container that has ended and been removed is reported as waiting.
        has_ended = containers and not any("running" in entry["state"] for entry in containers)
        if has_ended and "deletionTimestamp" in metadata:
            path = f"namespaces/{metadata['namespace']}/pods/{metadata['name']}"
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": metadata["uid"]}}
            with suppress(HTTPError):
                self.open(path, "DELETE", options).close()


if __name__ == "__main__":
    Reaper(Path(sys.argv[1]), "pods").join()
