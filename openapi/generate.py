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
DEFINITIONS = REPLY_EXAMPLES.with_name("definitions.json")
# The wheel does not hold examples/, so the service gets a copy of these.
_EXAMPLE_FILES = {
    "harbour": "A multistatic radar with two transmitters and three receivers",
    "moving-targets": "A pulse train that measures velocity and cancels stationary clutter",
    "fmcw-board": "A 60 GHz FMCW board with a four-element array",
    "range-finder": "A 24 GHz FMCW range finder with one real-valued channel",
    "network-analyser": "Stepped-frequency sweeps between four switched antennas",
    "microphones": "A loudspeaker and four microphones",
}
_NUMBERS = re.compile(r"\[[-+\d\s.,e\[\]]*\d[\s\]]*\]")


def formatted(document):
    """Indented JSON, with each array of numbers on one line."""
    text = json.dumps(document, indent=2, ensure_ascii=False)
    return _NUMBERS.sub(lambda array: re.sub(r"\n *", "", array[0]), text) + "\n"


def render():
    return formatted(create_api().openapi())


def render_definitions():
    folder = FILE.parents[1] / "examples"
    return formatted(
        {
            name: {"summary": summary, "value": json.loads((folder / f"{name}.json").read_bytes())}
            for name, summary in _EXAMPLE_FILES.items()
        }
    )


def _abridged(value):
    """Six digits of each number, and the ends of each long list."""
    if isinstance(value, dict):
        return {
            key: member if key in ("data", "definition") else _abridged(member)
            for key, member in value.items()
        }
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
    DEFINITIONS.write_text(render_definitions(), encoding="utf-8")
    if len(sys.argv) > 1:
        record(sys.argv[1])
        stored_examples.cache_clear()
    FILE.write_text(render(), encoding="utf-8")
