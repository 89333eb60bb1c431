"""Prometheus metrics. Every label takes its values from a bounded set, whatever callers send."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest

SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
MAX_DETECTOR_LABELS = 1000
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE"})
_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class _Children(dict[tuple[Any, ...], Any]):
    """A metric's children by their label values. `labels()` takes a lock and ten times as long."""

    def __init__(self, metric: Counter | Histogram) -> None:
        self._metric = metric

    def __missing__(self, labels: tuple[Any, ...]) -> Any:
        return self.setdefault(labels, self._metric.labels(*labels))


class _Families:
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterator[Metric]:
        yield from self._families


class Metrics:
    """One process's metrics. With several workers, prometheus-client keeps them in a shared folder."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> _Children:
            return _Children(Counter(name, meaning, labels, registry=registry))

        self._requests = counter("jodest_requests", "Requests answered.", "method", "route", "status")
        self._problems = counter("jodest_problems", "Problem documents sent.", "code")
        self._decisions = counter("jodest_decisions", "Decisions made.", "detector", "decision")
        self._warnings = counter("jodest_warnings", "Warnings attached to results.", "detector", "code")
        self._seconds = _Children(
            Histogram(
                "jodest_request_duration_seconds",
                "Time from a request's headers to its reply.",
                ["route"],
                buckets=_SECONDS,
                registry=registry,
            )
        )
        self.queue_depth = Gauge(
            "jodest_queue_depth",
            "Requests that hold or wait for a thread.",
            ["pool"],
            multiprocess_mode="livesum",
            registry=registry,
        )
        self.buffered_bytes = Gauge(
            "jodest_buffered_bytes",
            "Bytes of the request bodies in memory, small ones aside.",
            multiprocess_mode="livesum",
            registry=registry,
        )
        self.reserved_bytes = Gauge(
            "jodest_reserved_bytes",
            "Bytes of the memory budget that requests hold.",
            multiprocess_mode="livesum",
            registry=registry,
        )
        self.disk_full = Gauge(
            "jodest_database_disk_full",
            "1 from a write that failed for lack of space until the next that succeeds.",
            multiprocess_mode="livemax",
            registry=registry,
        )
        self._detector_labels: set[str] = set()

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        """`route` is the route's pattern, never the path."""
        self._requests[method if method in _METHODS else "other", route, status].inc()
        self._seconds[route,].observe(seconds)

    def count_problem(self, code: str) -> None:
        """Counts a refusal."""
        self._problems[code,].inc()

    def count_results(self, detector: str, results: Sequence[Mapping[str, Any]]) -> None:
        """Counts decisions and warnings."""
        # Detectors may come and go for ever, so the limit on their number does not bound their names.
        if len(self._detector_labels) < MAX_DETECTOR_LABELS:
            self._detector_labels.add(detector)
        label = detector if detector in self._detector_labels else "(other)"
        decisions = [result["decision"] for result in results]
        for decision in set(decisions):
            self._decisions[label, decision].inc(decisions.count(decision))
        for result in results:
            for warning in result["warnings"]:
                self._warnings[label, warning["code"]].inc()

    def render(self, ready: bool, database_up: bool, loading: int, jobs: Mapping[str, int]) -> bytes:
        """The text format, summed over all workers."""
        by_status = GaugeMetricFamily("jodest_calibration_jobs", "Calibration jobs.", labels=["status"])
        for status, count in jobs.items():
            by_status.add_metric([status], count)
        state = [
            GaugeMetricFamily("jodest_ready", "1 once the service is ready.", ready),
            GaugeMetricFamily("jodest_database_up", "1 while the database answers.", database_up),
            GaugeMetricFamily("jodest_detectors_loading", "Detectors that are being built.", loading),
            by_status,
        ]
        return generate_latest(_Families([*self._measured(), *state]))

    def _measured(self) -> Iterable[Metric]:
        folder = os.environ.get(SHARED_FOLDER_VARIABLE)
        if not folder:
            return self._registry.collect()
        _forget_dead_workers(Path(folder))
        return multiprocess.MultiProcessCollector(None).collect()  # type: ignore[no-untyped-call,no-any-return]


def _forget_dead_workers(folder: Path) -> None:
    """A killed worker leaves its last queue depth behind, and uvicorn has no hook for its death."""
    if os.name != "posix":
        return
    for file in folder.glob("gauge_live*.db"):
        pid = int(file.stem.rpartition("_")[2])
        try:
            os.kill(pid, 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, PermissionError):
            file.unlink(missing_ok=True)
