"""Prints the changepoint guide's tables: `python -m benchmarks.changepoint_accuracy [SHARE [DATA]]`.

SHARE scales the number of series in each cell. DATA is a folder that holds `latency/` and `annotated/`.
"""

import itertools
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import jodest
from jodest.core import Array

_LENGTHS = (30, 200, 2000)
_SERIES = (4000, 2000, 500)
_TOLERANCE = 5
_rng = np.random.default_rng(0)

Draw = Callable[[int], Array]
Marks = Sequence[Sequence[int]]


def f1_score(marks: Marks, found: Iterable[int]) -> float:
    """Van den Burg and Williams's (2020): index 0 counts, precision is against all marks together, and recall
    is averaged over the annotators."""
    listed, truths = {0, *found}, [{0, *own} for own in marks]

    def hits(truth: set[int]) -> int:
        free = set(listed)
        for mark in sorted(truth):
            free -= set(
                sorted((t for t in free if abs(t - mark) <= _TOLERANCE), key=lambda t: abs(t - mark))[:1]
            )
        return len(listed) - len(free)

    precision = hits(set().union(*truths)) / len(listed)
    recall = float(np.mean([hits(truth) / len(truth) for truth in truths]))
    return 2 * precision * recall / (precision + recall)


def cover(marks: Marks, found: Iterable[int], length: int) -> float:
    """The mean Jaccard index of each marked segment with the listed one that is most like it."""
    edges, covers = np.array(sorted({0, length, *found})), []
    for own in marks:
        true = np.array(sorted({0, length, *own}))[:, None]
        shared = np.maximum(np.minimum(true[1:], edges[1:]) - np.maximum(true[:-1], edges[:-1]), 0)
        sizes = np.diff(true, axis=0)
        covers.append(sizes[:, 0] @ (shared / (sizes + np.diff(edges) - shared)).max(axis=1) / length)
    return float(np.mean(covers))


def _autoregression(*coefficients: float) -> Draw:
    return lambda n: lfilter([1], [1, *(-c for c in coefficients)], _rng.standard_normal(n + 100))[100:]


def _after(n: int) -> Array:
    return np.arange(n) >= 0.4 * n


_NO_CHANGE: list[tuple[str, str, Draw]] = [
    ("mean-shift", "Gaussian noise", _rng.standard_normal),
    ("mean-shift", "AR(1), 0.5", _autoregression(0.5)),
    ("variance-shift", "Gaussian noise", _rng.standard_normal),
    ("count-rate", "Poisson, 0.3", lambda n: _rng.poisson(0.3, n)),
    ("count-rate", "Poisson, 40", lambda n: _rng.poisson(40, n)),
    ("series", "Gaussian noise", _rng.standard_normal),
    ("series", "AR(1), 0.6", _autoregression(0.6)),
    ("series", "Random walk", _autoregression(1.0)),
    ("series", "AR(2), 0.4 and 0.3", _autoregression(0.4, 0.3)),
    ("series", "A trend and a spike", lambda n: _rng.normal(np.linspace(0, 20, n) + 12 * np.eye(1, n, 9)[0])),
    ("series", "A cycle of 12 values", lambda n: _rng.normal(2 * np.sin(np.arange(n) * np.pi / 6))),
    ("series", "Student's t, 3 degrees", lambda n: _rng.standard_t(3, n)),
    ("series", "Log-normal noise", lambda n: _rng.lognormal(size=n)),
    ("series", "70% zeros, else exponential", lambda n: _rng.exponential(size=n) * (_rng.random(n) < 0.3)),
]
_BEYOND_THE_MODEL: list[tuple[str, Draw]] = [
    ("A random walk with Student's t moves, 3 degrees", lambda n: _rng.standard_t(3, n).cumsum()),
    *(
        (
            f"White noise on a random walk that moves {share}σ a value",
            lambda n, share=share: _rng.normal(share * _rng.standard_normal(n).cumsum()),
        )
        for share in (0.1, 0.3)
    ),
]
_CHANGE: list[tuple[str, str, Draw]] = [
    *((name, "A step of 1.5σ", lambda n: _rng.normal(1.5 * _after(n))) for name in ("mean-shift", "series")),
    *((name, "A step of 3σ", lambda n: _rng.normal(3 * _after(n))) for name in ("mean-shift", "series")),
    *((name, "σ doubles", lambda n: _rng.normal(0, 1 + _after(n))) for name in ("variance-shift", "series")),
]


def _header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def _rate(name: str, rows: Array) -> float:
    """The share detected. `series` is scored in batches, which gives the same answers many times sooner."""
    detector = jodest.load(name)
    if name != "series":
        return float(np.mean([result.detected for result in detector.detect_batch(rows)]))
    size = min(rows.shape[1], detector.model.strata()[-1].size or 0)
    limit = detector.require_calibration().thresholds(size).log_gamma
    return float(np.mean(detector.model.evidence(rows).log_likelihood_ratio > limit))


def _rate_table(cases: list[tuple[str, str, Draw]], share: float) -> None:
    _header("Detector", "Data", *(f"{n:,} values" for n in _LENGTHS))
    for name, data, draw in cases:
        sizes = zip(_LENGTHS, _SERIES, strict=True)
        rates = [_rate(name, np.array([draw(n) for _ in range(round(share * count))])) for n, count in sizes]
        print(f"| `{name}` | {data} |", *(f"{rate:.1%} |" for rate in rates), flush=True)


def _warning_table(share: float) -> None:
    """The share detected, and in brackets the share detected with no warning."""
    _header("Data", *(f"{n:,} values" for n in _LENGTHS))
    for data, draw in _BEYOND_THE_MODEL:
        cells = []
        for n, count in zip(_LENGTHS, _SERIES, strict=True):
            rows = np.array([draw(n) for _ in range(round(share * count))])
            results = jodest.load("series").detect_batch(rows, max_detections=20)
            alarms, unwarned = np.mean(
                [(each.detected, each.detected and not each.warnings) for each in results], axis=0
            )
            cells.append(f"{alarms:.0%} ({unwarned:.0%}) |")
        print(f"| {data} |", *cells, flush=True)


def _location_table(count: int) -> None:
    _header("Detector", "Step", "Mean C_o", "τ wrong", "Interval holds τ")
    changed = _after(_LENGTHS[1])
    tau = changed.argmax()
    for name, step in itertools.product(("mean-shift", "series"), (1.5, 3)):
        rows = [
            (result.posterior_cost, found.tau != tau, interval[0] <= tau <= interval[1])
            for result in jodest.load(name).detect_batch(
                _rng.normal(step * changed, 1, (count, len(changed)))
            )
            if (found := result.estimate) and (interval := found.credible_interval)
        ]
        print(f"| `{name}` | {step:g}σ |", *(f"{mean:.0%} |" for mean in np.mean(rows, axis=0)), flush=True)


def _listed(name: str, values: object) -> Array:
    """τ and the ends of its interval, for each change."""
    found = jodest.detect(name, values, max_detections=1000).detections or []
    estimates = [each.model_dump()["estimate"] for each in found]
    return np.array([(each["tau"], *each["credible_interval"]) for each in estimates]).reshape(-1, 3)


def _list_table(count: int) -> None:
    _header("Detector", "Data", "Listed within 5", "Extra, a series", "Interval holds τ")

    def staircase() -> Array:
        moves = np.zeros(2000)
        moves[np.sort(_rng.integers(0, 2000 - 15 * 41, 40)) + 15 * np.arange(1, 41)] = _rng.choice(
            [-3, 3], 40
        )
        return moves

    cases: list[tuple[str, Callable[[], Array]]] = [
        ("40 steps of 3σ in 2,000 values, at least 15 apart", staircase),
        ("The last 6 of 3,000 values, 8σ up", lambda: 8 * np.eye(1, 3000, 2994)[0]),
        ("15 values 5σ up, within 8,000", lambda: 5 * (np.eye(1, 8000, 3000) - np.eye(1, 8000, 3015))[0]),
    ]
    for (data, draw), name in itertools.product(cases, ("mean-shift", "series")):
        held, true, extra = [], 0, 0
        for _ in range(count):
            found = _listed(name, _rng.normal(np.cumsum(moves := draw())))
            splits = np.flatnonzero(moves)
            near = [(found[np.abs(found[:, 0] - t) <= _TOLERANCE], t) for t in splits]
            own = [bool(((rows[:, 1] <= t) & (t <= rows[:, 2])).any()) for rows, t in near if len(rows)]
            held, true, extra = held + own, true + len(splits), extra + len(found) - len(own)
        print(
            f"| `{name}` | {data} | {len(held) / true:.1%} | {extra / count:.2f} | {np.mean(held):.0%} |",
            flush=True,
        )


def _real_table(folder: Path) -> None:
    _header("Data", "Answer", "F1", "Cover")
    for name in "latency", "annotated":
        scores = []
        for entry in json.loads((folder / name / "series.json").read_text()).values():
            marks, values = entry.get("annotators") or [entry["changes"]], entry["values"]
            single = jodest.detect("series", values).model_dump()["estimate"]
            lists = _listed("series", values)[:, 0].tolist(), [single["tau"]] if single else []
            scores.append([(f1_score(marks, found), cover(marks, found, len(values))) for found in lists])
        for answer, (f1, covered) in zip(
            ("The list", "The single change"), np.mean(scores, axis=0), strict=True
        ):
            print(f"| {name} | {answer} | {f1:.3f} | {covered:.3f} |", flush=True)


def _peer_table(count: int) -> None:
    from skchange.detectors import PELT

    print("\n| Peer | Data | 200 values |\n|---|---|---|")
    for name, coefficient in (("Gaussian noise", 0.0), ("AR(1), 0.6", 0.6)):
        noise = lfilter([1], [1, -coefficient], np.random.default_rng(1).normal(size=(count, 400)))
        alarms = [len(PELT().fit(values).predict(values)) > 0 for values in noise[:, 200:, None]]
        print(f"| skchange's PELT | {name} | {np.mean(alarms):.1%} |")


if __name__ == "__main__":
    scale = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    _rate_table(_NO_CHANGE, scale)
    _peer_table(round(scale * 600))
    _rate_table(_CHANGE, scale / 4)
    _location_table(round(scale * 1000))
    _list_table(round(scale * 100))
    _warning_table(scale / 2)
    if len(sys.argv) > 2:
        _real_table(Path(sys.argv[2]))
