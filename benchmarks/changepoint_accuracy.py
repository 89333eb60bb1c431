"""Prints the changepoint guide's tables: `python -m benchmarks.changepoint_accuracy`."""

import itertools
import tempfile
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from jodest.core import Array, Observation
from jodest.service import load_detector
from jodest.service.settings import Settings

_LENGTHS = (30, 200, 2000)
_SERIES = 2000
_rng = np.random.default_rng(0)


def _autoregression(*coefficients: float) -> Callable[[int], Array]:
    return lambda n: lfilter([1], [1, *(-c for c in coefficients)], _rng.standard_normal(n + 100))[100:]


def _after(n: int) -> Array:
    return np.arange(n) >= 0.4 * n


_NO_CHANGE: list[tuple[str, str, Callable[[int], Array]]] = [
    ("mean-shift", "Gaussian noise", _rng.standard_normal),
    ("mean-shift", "AR(1), 0.5", _autoregression(0.5)),
    ("variance-shift", "Gaussian noise", _rng.standard_normal),
    ("count-rate", "Poisson, 0.3", lambda n: _rng.poisson(0.3, n)),
    ("count-rate", "Poisson, 40", lambda n: _rng.poisson(40, n)),
    ("series", "Gaussian noise", _rng.standard_normal),
    ("series", "AR(1), 0.8", _autoregression(0.8)),
    ("series", "Random walk", _autoregression(1.0)),
    ("series", "A trend and a spike", lambda n: _rng.normal(np.linspace(0, 20, n) + 12 * np.eye(1, n, 9)[0])),
    ("series", "Log-normal noise", lambda n: _rng.lognormal(size=n)),
    ("series", "AR(2), 0.4 and 0.3", _autoregression(0.4, 0.3)),
    ("series", "70% zeros, else exponential", lambda n: _rng.exponential(size=n) * (_rng.random(n) < 0.3)),
]
_CHANGE: list[tuple[str, str, Callable[[int], Array]]] = [
    *((name, "A step of 1.5σ", lambda n: _rng.normal(1.5 * _after(n))) for name in ("mean-shift", "series")),
    *((name, "A step of 3σ", lambda n: _rng.normal(3 * _after(n))) for name in ("mean-shift", "series")),
    *((name, "σ doubles", lambda n: _rng.normal(0, 1 + _after(n))) for name in ("variance-shift", "series")),
]


def _table(cases: list[tuple[str, str, Callable[[int], Array]]], count: int, settings: Settings) -> None:
    print("\n| Detector | Data |", *(f"{n:,} values |" for n in _LENGTHS), "\n|---|---|---|---|---|")
    for name, data, draw in cases:
        detect = load_detector(name, settings).detect
        rates = [
            np.mean([detect(Observation(draw(n)))["decision"] != "H0" for _ in range(count)])
            for n in _LENGTHS
        ]
        print(f"| `{name}` | {data} |", *(f"{rate:.1%} |" for rate in rates), flush=True)


def _place_table(settings: Settings) -> None:
    print("\n| Detector | Step | Mean C_o | τ wrong | Interval holds τ |\n|---|---|---|---|---|")
    changed = _after(_LENGTHS[1])
    tau = changed.argmax()
    for name, step in itertools.product(("mean-shift", "series"), (1.5, 3)):
        detect = load_detector(name, settings).detect
        results = (detect(Observation(_rng.normal(step * changed))) for _ in range(_SERIES))
        rows = [
            (result["posterior_cost"], found["tau"] != tau, interval[0] <= tau <= interval[1])
            for result in results
            if (found := result["estimate"]) and (interval := found["credible_interval"])
        ]
        print(f"| `{name}` | {step:g}σ |", *(f"{mean:.0%} |" for mean in np.mean(rows, axis=0)), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        settings = Settings(data_dir=empty, database_url=None)
        _table(_NO_CHANGE, _SERIES, settings)
        _table(_CHANGE, _SERIES // 4, settings)
        _place_table(settings)
