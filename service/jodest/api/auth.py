"""Who may call what."""

import hashlib
import hmac
import re
from collections.abc import Sequence

from jodest.api.errors import ProblemError

_OPEN_PATH = re.compile(r"|/(healthz|readyz|openapi\.json|docs(/.*)?|console/.*)?")
_READ_ONLY_POST = re.compile(r"/v1/detectors/[^/]+/(detect|detect-batch|simulate)")


def is_open(path: str) -> bool:
    """Whether the path needs no key."""
    return _OPEN_PATH.fullmatch(path) is not None


def changes_state(method: str, path: str) -> bool:
    """Whether the request needs a key with full rights."""
    return method not in ("GET", "HEAD") and not (method == "POST" and _READ_ONLY_POST.fullmatch(path))


def _digest(key: str) -> bytes:
    # Digests are all of one length, so the time of a comparison does not give a key's length away.
    return hashlib.sha256(key.encode()).digest()


def _among(digest: bytes, known: list[bytes]) -> bool:
    return sum(hmac.compare_digest(digest, candidate) for candidate in known) > 0


class Keys:
    """The service's API keys."""

    def __init__(self, full: Sequence[str], read_only: Sequence[str]) -> None:
        self._full = [_digest(key) for key in full]
        self._read_only = [_digest(key) for key in read_only]
        self._longest_first = sorted([*full, *read_only], key=len, reverse=True)
        self.required = bool(full or read_only)

    def hidden_in(self, text: str) -> str:
        """`text` with every key blanked out, for the log."""
        for key in self._longest_first:
            text = text.replace(key, "(key)")
        return text

    def check(self, method: str, path: str, authorization: str) -> None:
        """Raises a 401 or a 403 unless the `Authorization` header allows the request."""
        if is_open(path):
            return
        scheme, _, key = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise ProblemError("unauthorized", "Send an API key as the header `Authorization: Bearer KEY`.")
        digest = _digest(key.strip())
        full, read_only = _among(digest, self._full), _among(digest, self._read_only)
        if not (full or read_only):
            raise ProblemError("unauthorized", "This API key is not one of the service's keys.")
        if not full and changes_state(method, path):
            raise ProblemError(
                "forbidden", "This key may only read, detect and simulate. Use one from JODEST_API_KEYS."
            )
