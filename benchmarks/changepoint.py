"""Calibrated changepoint decisions, beside the fastest peers and the peers that give a false-alarm rate."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from changeforest import changeforest
from pyhomogeneity import snht_test
from skchange.detectors import FPOP, SeededBinarySegmentation
from skchange.tuning import CalibratedDetectorFWER

import jodest
from benchmarks.harness import Row, best_in_turns, best_seconds, mean_seconds
from jodest.core import Array, Observation
from jodest.io import Item

_LONG, _SHORT = 1_000_000, 1_000
_STEPS, _LEAST_FOUND, _TOLERANCE = 100, 98, 20


def _series(name: str, length: int) -> Array:
    """One change, a third of the way along."""
    rng, changed = np.random.default_rng(0), np.arange(length) >= length // 3
    if name == "count-rate":
        return rng.poisson(3 + 2 * changed).astype(np.float64)
    noise = rng.standard_normal(length)
    return noise * (1 + changed) if name == "variance-shift" else noise + changed


def _work(name: str, values: Array, max_detections: int | None = None) -> Callable[[], dict[str, Any]]:
    """From the array to the whole reply: checks, decision, estimates and warnings."""
    return partial(jodest.load(name).decider.answer, Item(Observation(values)), max_detections=max_detections)


def _seconds(name: str, length: int) -> float:
    work = _work(name, _series(name, length))
    if abs(work()["estimate"]["tau"] - length // 3) > 50:
        raise AssertionError(f"{name} missed the change, so its time would mean nothing.")
    return best_seconds(work, calls=1 if length >= _LONG else 30, rounds=7)


def _many_steps() -> Iterator[Row]:
    rng, moves = np.random.default_rng(0), np.zeros(_LONG)
    splits = np.sort(rng.choice(np.arange(1000, _LONG, 1000), _STEPS, replace=False))
    moves[splits] = rng.choice([-2, 2], _STEPS)
    values = rng.normal(np.cumsum(moves))
    for name, speedup in ("mean-shift", 3), ("series", 1):
        work = _work(name, values, 2 * _STEPS)
        found = np.array([each["estimate"]["tau"] for each in work()["detections"]])
        if (hits := np.sum(np.abs(found - splits[:, None]).min(axis=1) <= _TOLERANCE)) < _LEAST_FOUND:
            raise AssertionError(f"{name} found {hits} steps, so its time would mean nothing.")
        own, peer = best_in_turns(work, lambda: FPOP().fit(values[:, None]).predict(values[:, None]), 5)
        note = f"{hits} found, and {len(found) - hits} others"
        yield Row(
            f"`{name}`, a million points with 100 steps", own, "skchange's FPOP", peer, speedup, note=note
        )


def rows() -> Iterator[Row]:
    yield from _many_steps()
    long, short = (_series("mean-shift", length)[:, None] for length in (_LONG, _SHORT))
    SeededBinarySegmentation().fit(short).predict(short)  # Its kernels compile here, off the clock.

    work, seconds = "`mean-shift`, a million points", _seconds("mean-shift", _LONG)
    forest = best_seconds(lambda: changeforest(long, "change_in_mean", "bs"))
    yield Row(work, seconds, "changeforest, uncalibrated", forest, min_speedup=5, max_seconds=0.02)

    work, seconds = "`mean-shift`, 1,000 points", _seconds("mean-shift", _SHORT)
    snht = mean_seconds(lambda: snht_test(short[:, 0], alpha=0.01))
    yield Row(work, seconds, "pyhomogeneity's `snht_test`", snht, max_seconds=2e-4)
    calibrated = CalibratedDetectorFWER(SeededBinarySegmentation(), level=0.01, random_state=0)
    fwer = mean_seconds(lambda: calibrated.fit(short).predict(short))
    yield Row(work, seconds, "skchange's `CalibratedDetectorFWER`", fwer)

    for name in "variance-shift", "count-rate", "series":
        yield Row(f"`{name}`, 1,000 points", _seconds(name, _SHORT))
        yield Row(f"`{name}`, a million points", _seconds(name, _LONG))
    yield Row("`mean-shift`, ten million points", _seconds("mean-shift", 10 * _LONG))
