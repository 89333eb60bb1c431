"""Requests that are within the limits, and as heavy as those allow in one way each."""

import bz2
import gzip
import io

import numpy as np

_BINARY, _JSON = "application/octet-stream", "application/json"
_PIECE = 10**7


def _npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


def _post(path, content, media_type):
    return {
        "method": "POST",
        "url": f"/v1/detectors/{path}",
        "content": content,
        "headers": {"Content-Type": media_type},
    }


def _narrow_series(length):
    values = np.tile(np.random.default_rng(0).integers(0, 4, 1000, dtype=np.int8), length // 1000 + 1)
    return _post("series/detect", gzip.compress(_npy(values[:length]), 1), _BINARY)


def _table(rows):
    values = np.random.default_rng(0).integers(0, 1000, rows).tolist()
    return ("time,level\n" + "".join(f"{index},{value}\n" for index, value in enumerate(values))).encode()


def _floats(count):
    values = np.random.default_rng(0).normal(size=count).round(3).tolist()
    return f'{{"values": {values}}}'.encode()


HEAVY = {
    "a gzip of 30 million int8 values": lambda: _narrow_series(30_000_000),
    "a gzip of one value past the length limit": lambda: _narrow_series(100_000_001),
    "a bzip2 of 500 MB as raw samples": lambda: _post(
        "paper-2x2/detect?datatype=cf32_le", bz2.compress(bytes(_PIECE)) * 50, _BINARY
    ),
    "20 MB of JSON as [[1],[1],…]": lambda: _post(
        "mean-shift/detect", b'{"values":[' + b"[1]," * 5_000_000 + b"[2]]}", _JSON
    ),
    "3 million floats as JSON": lambda: _post("mean-shift/detect", _floats(3_000_000), _JSON),
    "a CSV of a million rows": lambda: _post("mean-shift/detect", _table(10**6), "text/csv"),
    "20 MB of JSON as a definition": lambda: {
        **_post(
            "junk", b'{"model":{"kind":"mimo_radar","receivers":[' + b"[1]," * 5_000_000 + b"[]]}}", _JSON
        ),
        "method": "PUT",
    },
    "simulate of 2²⁴ values": lambda: _post("series/simulate?format=npy", b'{"length": 16777216}', _JSON),
    "simulate of 2²² values as JSON": lambda: _post("paper-2x2/simulate", b'{"count": 4194}', _JSON),
}
"""Each makes the arguments of httpx's `request`."""
