"""Logs as JSON Lines on standard error. Encoding as JSON keeps a user's text from forging a line."""

import contextlib
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

current_request_id: ContextVar[str | None] = ContextVar("current_request_id", default=None)


def valid_unicode(text: str) -> str:
    """`text` without lone surrogates, which no UTF-8 encoder accepts."""
    return text.encode(errors="replace").decode()


def write(level: str, logger: str, message: str, fields: dict[str, Any]) -> None:
    """One line. The access log calls this directly: `logging` would cost a tenth of a whole detection."""
    entry = {"time": datetime.now(UTC), "level": level, "logger": logger, "message": message, **fields}
    # A full disk or a closed pipe loses the line, and must not stop the detections.
    with contextlib.suppress(OSError):
        sys.stderr.write(orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_UTC_Z).decode())


class JsonHandler(logging.Handler):
    """Writes `logging`'s records, with the id of the request in hand."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = {}
            if request_id := current_request_id.get():
                fields["request_id"] = request_id
            if record.exc_info:
                fields["exception"] = valid_unicode(logging.Formatter().formatException(record.exc_info))
            write(record.levelname.lower(), record.name, valid_unicode(record.getMessage()), fields)
        except Exception:
            self.handleError(record)


def configure(level: str) -> None:
    """Sends every log record and warning through `write`. Libraries speak only from warnings up."""
    own_level = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[JsonHandler()], level=max(own_level, logging.WARNING), force=True)
    logging.getLogger("jodest").setLevel(own_level)
    logging.captureWarnings(True)
