"""Logs on stderr, as text or as JSON lines."""

import atexit
import contextlib
import json
import logging
import queue
import sys
import threading
from datetime import UTC, datetime

OUTPUT_LOGGER = "edge_agent.output"
_BACKLOG = 10_000
_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(9), *range(10, 32), 127)}


def fields(**values: object) -> dict[str, object]:
    """For a log call's `extra`: values that the JSON format gives keys of their own."""
    return {"fields": values}


class _Writer(logging.Handler):
    """Writes from a thread and drops what does not fit, so a blocked stderr stalls no request."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._lines: queue.Queue[str | None] = queue.Queue(_BACKLOG)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()
        atexit.register(self._drain)

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": time, "level": level, "logger": record.name, "message": message}
            entry |= getattr(record, "fields", {}) | ({"traceback": trace} if trace else {})
            line = json.dumps(entry, default=str)
        else:
            level = "      |" if record.name == OUTPUT_LOGGER else level  # set off from our own
            line = f"{time} {level:7} {message.translate(_CONTROLS)}\n{trace}".rstrip()
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line + "\n")

    def _write(self) -> None:
        encoding = sys.stderr.encoding
        with open(sys.stderr.fileno(), "wb", buffering=0, closefd=False) as stderr:
            while (line := self._lines.get()) is not None:
                with contextlib.suppress(OSError):
                    stderr.write(line.encode(encoding, "backslashreplace"))

    def _drain(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=1)
        self._thread.join(2)


def _hide_cut_handshakes(record: logging.LogRecord) -> bool:
    """uvloop logs a traceback if a call is cancelled just as its TLS handshake ends."""
    error = record.exc_info[1] if record.exc_info else None
    is_of_tls = str(record.msg).startswith("Fatal error on SSL protocol")
    return not (is_of_tls and "the handler is closed" in str(error))


def _hide_bad_requests(record: logging.LogRecord) -> bool:
    """aiohttp logs a malformed request with its bytes, which may hold a secret."""
    error = record.exc_info[1] if record.exc_info else None
    return not type(error).__module__.startswith("aiohttp.http_exceptions")


def _hide_bad_metadata(record: logging.LogRecord) -> bool:
    """grpcio does the same for a header that is not UTF-8."""
    return not (record.exc_info and isinstance(record.exc_info[1], UnicodeDecodeError))


def configure_logs(log_format: str, level: str) -> None:
    logging.basicConfig(handlers=[_Writer(log_format == "json")], level="WARNING", force=True)
    for name in ("slotwise", "slotwise_cli", "controller", "edge_agent"):
        logging.getLogger(name).setLevel(level.upper())
    logging.getLogger("aiohttp.server").addFilter(_hide_bad_requests)
    logging.getLogger("asyncio").addFilter(_hide_cut_handshakes)
    logging.getLogger("grpc._cython.cygrpc").addFilter(_hide_bad_metadata)
