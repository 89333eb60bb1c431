"""Calibrated changepoint decisions, beside the fastest peer and the peers that give a false-alarm rate."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from changeforest import changeforest
from pyhomogeneity import snht_test
from skchange.detectors import SeededBinarySegmentation
from skchange.tuning import CalibratedDetectorFWER

from benchmarks.harness import Row, best_seconds, mean_seconds
from jodest.core import Array, Observation
from jodest.service import load_detector
from jodest.service.settings import Settings

_LONG, _SHORT = 1_000_000, 1_000


def _series(name: str, length: int) -> Array:
    """One change, a third of the way along."""
    rng, changed = np.random.default_rng(0), np.arange(length) >= length // 3
    if name == "count-rate":
        return rng.poisson(3 + 2 * changed).astype(np.float64)
    noise = rng.standard_normal(length)
    return noise * (1 + changed) if name == "variance-shift" else noise + changed


def _seconds(name: str, length: int) -> float:
    """From the array to the whole result: checks, decision, estimate and warnings."""
    with tempfile.TemporaryDirectory() as empty:
        detector = load_detector(name, Settings(data_dir=empty, database_url=None))
    work = partial(detector.detect, Observation(_series(name, length)))
    if abs(work()["estimate"]["tau"] - length // 3) > 50:
        raise AssertionError(f"{name} missed the change, so its time would mean nothing.")
    return best_seconds(work, calls=1 if length >= _LONG else 100, rounds=9)


def rows() -> Iterator[Row]:
    long, short = (_series("mean-shift", length)[:, None] for length in (_LONG, _SHORT))
    SeededBinarySegmentation().fit(short).predict(short)  # Its kernels compile here, off the clock.

    work, seconds = "`mean-shift`, a million points", _seconds("mean-shift", _LONG)
    forest = best_seconds(lambda: changeforest(long, "change_in_mean", "bs"))
    yield Row(work, seconds, "changeforest, uncalibrated", forest, min_speedup=5, max_seconds=0.02)
    seeded = mean_seconds(lambda: SeededBinarySegmentation().fit(long).predict(long))
    yield Row(work, seconds, "skchange's `SeededBinarySegmentation`, uncalibrated", seeded)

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
