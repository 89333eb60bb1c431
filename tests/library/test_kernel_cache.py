"""An upgrade must never run the machine code of the release before."""

import os
import subprocess
import sys
from types import ModuleType

import pytest

from jodest._kernel_cache import fingerprint

PRIORS = """
from typing import NamedTuple
import numpy as np
from jodest._jit import inlined, step

SCALE = 2.0
OFFSET = 1.0
TABLE = np.array([1.0, 2.0])
UNUSED = 7

class Pair(NamedTuple):
    low: float
    high: float

@step
def deep(x, shift=0.0):
    return x * SCALE + shift

@inlined
def helper(x):
    return deep(x) + TABLE[1] + Pair(0.0, 0.0).low
"""
SCORING = """
import priors
from priors import helper
from jodest._jit import kernel

@kernel
def score(x):
    return helper(x) + priors.OFFSET
"""


def key(monkeypatch, priors):
    for name, source in (("priors", priors), ("scoring", SCORING)):
        monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
        exec(source, vars(module))
    return fingerprint(module.score)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 2.0", "SCALE = 2.5"),
        ("SCALE = 2.0", "SCALE = np.float32(2.0)"),
        ("OFFSET = 1.0", "OFFSET = 3.0"),
        ("[1.0, 2.0]", "[1.0, 4.0]"),
        ("x * SCALE", "x / SCALE"),
        ("shift=0.0", "shift=1.0"),
        ("low: float\n    high", "high: float\n    low"),
        ("@step", "@inlined"),
    ],
)
def test_the_key_follows_all_that_a_kernel_reaches(monkeypatch, old, new):
    assert key(monkeypatch, PRIORS) != key(monkeypatch, PRIORS.replace(old, new))


def test_the_key_ignores_what_a_kernel_does_not_reach(monkeypatch):
    assert key(monkeypatch, PRIORS) == key(monkeypatch, "# moved\n" + PRIORS.replace("= 7", "= 8"))


def test_a_changed_constant_in_another_file_is_compiled_again_and_says_so(tmp_path):
    def run(priors):
        (tmp_path / "priors.py").write_text(priors)
        command = [sys.executable, "-B", "-c", "import scoring; print(scoring.score(10.0))"]
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
        return float(done.stdout), "Compiling" in done.stderr

    (tmp_path / "scoring.py").write_text(SCORING)
    assert run(PRIORS) == (23, True)
    assert run(PRIORS) == (23, False)
    assert run(PRIORS.replace("SCALE = 2.0", "SCALE = 3.0")) == (33, True)
    for file in (tmp_path / "kernels").glob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert run(PRIORS) == (23, True)
