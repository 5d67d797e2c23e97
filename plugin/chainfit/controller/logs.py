"""One line an entry on standard error, as text or JSON."""

import json
import logging
from datetime import UTC, datetime


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment.replace("+00:00", "Z"), "level": record.levelname.lower()}
        entry |= {
            name: getattr(record, name) for name in ("chain", "state") if name in vars(record)
        }
        entry["message"] = record.getMessage()
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(entry)
        text = ": ".join(entry[name] for name in ("chain", "message") if name in entry)
        # Users' text must not be able to forge a line or steer a terminal.
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        line = f"{entry['time']} {entry['level']:7} {text}"
        return f"{line}\n{entry['traceback']}" if record.exc_info else line


def log_to_stderr(as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.ERROR, force=True)
    logging.captureWarnings(True)
    logging.getLogger("chainfit").setLevel(logging.INFO)
