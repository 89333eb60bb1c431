"""Writes openapi.json from the routes: `python -m openapi.generate`.

With a server's URL as its argument, it first records that server's replies to the examples as the examples
of replies. The server must have no keys.
"""

import json
import re
import sys
from pathlib import Path

import httpx

from jodest import api
from jodest.api.app import create_api
from jodest.api.operations import stored_examples
from openapi.tour import tour

FILE = Path(__file__).with_name("openapi.json")
REPLY_EXAMPLES = Path(api.__file__).with_name("examples") / "replies.json"
_NUMBERS = re.compile(r"\[[-+\d\s.,e\[\]]*\d[\s\]]*\]")


def formatted(document):
    """Indented JSON, with each array of numbers on one line."""
    text = json.dumps(document, indent=2, ensure_ascii=False)
    return _NUMBERS.sub(lambda array: re.sub(r"\n *", "", array[0]), text) + "\n"


def render():
    return formatted(create_api().openapi())


def _abridged(value):
    """Six digits of each number, and the ends of each long list."""
    if isinstance(value, dict):
        return {key: member if key == "data" else _abridged(member) for key, member in value.items()}
    if isinstance(value, list):
        return [_abridged(member) for member in (value if len(value) < 8 else [value[0], value[-1]])]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def record(url):
    examples = {}
    with httpx.Client(base_url=url, timeout=120) as http:
        for name, response in tour(http):
            if response.headers.get("content-type") == "application/json":
                examples.setdefault(name, {}).setdefault(
                    str(response.status_code), _abridged(response.json())
                )
    REPLY_EXAMPLES.write_text(formatted(examples), encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        record(sys.argv[1])
        stored_examples.cache_clear()
    FILE.write_text(render(), encoding="utf-8")
