"""A model that needs no compiler, and whose calibration a test can hold up, break or watch."""

import contextlib
import os
import threading
import time
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from jodest.core import InvalidInputError, Model, Simulation, discrete_evidence
from jodest.schema import ModelSpec

LENGTH = 8


def _pass(gate, step):
    while gate and Path(gate, f"hold-{step}").exists():
        Path(gate, f"in-{step}-{threading.get_ident()}").touch()
        time.sleep(0.01)


def held_at(gate, step):
    """How many threads have been held at this step."""
    return len(list(gate.glob(f"in-{step}-*")))


@contextlib.contextmanager
def holding(gate, step):
    (gate / f"hold-{step}").touch()
    try:
        yield
    finally:
        (gate / f"hold-{step}").unlink()


class ToySpec(ModelSpec):
    """One of eight unit-variance values is raised by `height`."""

    costs: ClassVar = ("zero_one", "window", "squared")
    takes_background: ClassVar[bool] = True

    kind: Literal["toy"]
    height: float = 3.0
    gate: str | None = None
    """A folder. Trials crawl until it holds `open`, and raise if it holds `break`; builds, `no-build`.
    Builds and detections stop while it holds `hold-build` or `hold-detection`."""

    def build(self, cost, background):
        if self.height == 0:
            raise InvalidInputError("A height of 0 cannot be detected.")
        if self.gate and Path(self.gate, "no-build").exists():
            raise RuntimeError("a private detail")
        _pass(self.gate, "build")
        return Toy(self, cost, 0.0 if background is None else background.mean(axis=0))


class Toy(Model):
    shape = (LENGTH,)

    def __init__(self, spec, cost, level):
        self.spec, self.cost, self.level = spec, cost, level
        self.trial_cost = 0.01 if spec.gate else 1e-6

    def simulate(self, rng, count, present):
        data, places = self.level + rng.standard_normal((count, LENGTH)), rng.integers(LENGTH, size=count)
        data[np.arange(count), places] += self.spec.height * present
        return Simulation(data, places if present else None)

    def evidence(self, data):
        height = self.spec.height
        return discrete_evidence(height * (data - self.level) - height**2 / 2, np.arange(LENGTH), self.cost)

    def detect_all(self, observations, query):
        _pass(self.spec.gate, "detection")
        return super().detect_all(observations, query)

    def trials(self, rng, count, present):
        if self.spec.gate:
            gate = Path(self.spec.gate)
            (gate / f"pid-{os.getpid()}").touch()
            if (gate / "break").exists():
                raise RuntimeError("a private detail")
            if not (gate / "open").exists():
                time.sleep(0.05)
        return super().trials(rng, count, present)
