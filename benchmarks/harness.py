"""What every benchmark shares: a timer, and a row that compares work with its baseline."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    seconds: float
    baseline: str = ""
    baseline_seconds: float | None = None
    min_speedup: float | None = None
    """The target for baseline ÷ work; 0.5 means "at most twice its time"."""
    max_seconds: float | None = None
    note: str = ""

    @property
    def speedup(self) -> float | None:
        return None if self.baseline_seconds is None else self.baseline_seconds / self.seconds

    @property
    def met(self) -> bool:
        fast_enough = self.min_speedup is None or (self.speedup or 0.0) >= self.min_speedup
        return fast_enough and (self.max_seconds is None or self.seconds <= self.max_seconds)


def best_seconds(work: Callable[[], object], calls: int = 1, rounds: int = 5) -> float:
    """The mean time of a call in the quickest of `rounds` rounds, after one call to warm up."""
    work()
    return min(mean_seconds(work, calls) for _ in range(rounds))


def best_in_turns(
    work: Callable[[], object], baseline: Callable[[], object], rounds: int
) -> tuple[float, float]:
    """A call's time for each, at its best. They take turns of about equal length, so that a shared machine's
    slow spells fall on both alike."""
    tasks = work, baseline
    first = [best_seconds(task, rounds=1) for task in tasks]
    calls = [round(max(first) / seconds) for seconds in first]
    turns = [[mean_seconds(*pair) for pair in zip(tasks, calls, strict=True)] for _ in range(rounds)]
    return min(turn[0] for turn in turns), min(turn[1] for turn in turns)


def mean_seconds(work: Callable[[], object], calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - start) / calls
