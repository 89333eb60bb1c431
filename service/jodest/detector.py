"""The library: a detector is an immutable model with its calibration."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from jodest import builtin
from jodest.calibration import (
    CachedTrials,
    Calibration,
    CalibrationRequest,
    CalibrationResult,
    Job,
    calibrate,
    check_request,
    local_executor,
)
from jodest.calibration.schemas import Origin
from jodest.core import Caveat, InvalidInputError, JodestError, Model
from jodest.core.rules import Rule
from jodest.definition import Definition, check_name, is_name, parse_definition, read_definition
from jodest.detection import Decider, as_json, runs
from jodest.export import Export, content_id, read_export
from jodest.io import Item, Label, Options, read_data, read_data_batch
from jodest.plot.series_view import series_view
from jodest.result import Estimate, Result, Simulation
from jodest.simulation import SimulationOptions, draw
from jodest.validation import validated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_NAME = "detector"
# Workers yield to the caller's own interactive work, and still get idle cores in full.
_WORKER_NICENESS = 5


class NotCalibratedError(JodestError):
    """The detector has no thresholds for its present definition."""


class Detector:
    """A model of the data, built once, and the calibration that sets its thresholds.

    It is immutable and safe to share between threads: `calibrate` returns a new one.

    Args:
        definition: A dictionary such as `{"model": {...}}`, or the path of a JSON file that holds one.
        background: Target-free frames of a radar, in any form that `detect_batch` takes.
        name: What results and export files call it. By default, the file's name.
        options: The formats' options for reading `background`, such as `datatype`.
    """

    name: str
    definition: Definition
    model: Model
    builtin: bool = False
    job: Job | None = None
    """The job that made the calibration."""
    _calibration: Calibration | None = None
    _trials: Callable[[], bytes | None] | None = None
    _unusable: str | None = None

    def __init__(
        self,
        definition: Mapping[str, Any] | str | os.PathLike[str],
        background: Any = None,
        *,
        name: str | None = None,
        **options: Any,
    ) -> None:
        if isinstance(definition, str | os.PathLike):
            file = Path(definition)
            parsed, own_name = read_definition(file), file.stem if is_name(file.stem) else _DEFAULT_NAME
        else:
            document = dict(definition) if isinstance(definition, Mapping) else definition
            parsed, own_name = parse_definition(document), _DEFAULT_NAME
        check_name(name := own_name if name is None else name)
        reading, model = validated(Options, options), parsed.build()
        if background is not None:
            parsed.check_takes_background()
            frames = [item.observation.values for item in read_data_batch(background, model, reading)]
            parsed = parsed.with_background(np.array(frames))
            model = parsed.build()
        vars(self).update(name=name, definition=parsed, model=model)

    @classmethod
    def assemble(cls, name: str, definition: Definition, model: Model, *, builtin: bool = False) -> Self:
        """An uncalibrated detector around a model that is built already."""
        detector = object.__new__(cls)
        vars(detector).update(name=name, definition=definition, model=model, builtin=builtin)
        return detector

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A detector is immutable. `calibrate` returns a new one.")

    def __repr__(self) -> str:
        result = self.calibration
        state = "not calibrated" if result is None else f"{result.rule} at α = {result.alpha:g}"
        return f"<Detector {self.name!r}: {self.definition.kind}, {state}>"

    def detect(
        self,
        data: Any,
        *,
        max_detections: int | None = None,
        posterior: bool = False,
        frame_id: Label = None,
        frame_time: Label = None,
        **options: Any,
    ) -> Result:
        """Decides on one frame or series: an array, a list with None for gaps, a pandas object, or a path.

        `max_detections` lists up to that many targets or changes, and `posterior` adds the posterior itself.
        `frame_id` and `frame_time` come back in the result. Other keywords are the formats' options, such as
        `column`.
        """
        decider = self.decider
        item = read_data(data, self.model, validated(Options, options))
        if frame_id is not None:
            item = replace(item, frame_id=frame_id)
        if frame_time is not None:
            item = replace(item, frame_time=frame_time)
        reply = decider.answer(item, max_detections=max_detections, posterior=posterior)
        return Result.of(reply, partial(self.figure, item, max_detections))

    def detect_batch(
        self, items: Any, *, max_detections: int | None = None, posterior: bool = False, **options: Any
    ) -> list[Result]:
        """Decides on many, in order: an array with a leading axis, a list, a DataFrame, or files."""
        decider = self.decider
        read = read_data_batch(items, self.model, validated(Options, options))
        answer = partial(decider.answer_run, read, max_detections=max_detections, posterior=posterior)
        return [
            Result.of(reply, partial(self.figure, read[index], max_detections))
            for run in runs(read, self.model)
            for index, reply in zip(run, answer(run), strict=True)
        ]

    def simulate(
        self,
        hypothesis: Literal["H0", "H1"] = "H1",
        *,
        seed: int | None = None,
        count: int | None = None,
        length: int | None = None,
        targets: int | None = None,
        changes: int | None = None,
    ) -> Simulation:
        """Draws data from the detector's own model, with something in them (H1) or without (H0).

        With `count` the data have a leading axis, for `detect_batch`. `length` is that of a series, and
        `targets` or `changes` says how many each observation holds.
        """
        numbers = {"seed": seed, "count": count, "length": length, "targets": targets, "changes": changes}
        plain = {key: int(n) if isinstance(n, np.integer) else n for key, n in numbers.items()}
        drawn = draw(self.model, validated(SimulationOptions, {"hypothesis": hypothesis, **plain}))
        truths = [
            [Estimate(**each) for each in truth] if isinstance(truth, list) else Estimate(**truth)
            for truth in drawn.truths
        ]
        if count is not None:
            return Simulation(drawn.data, truths, drawn.seed)
        is_listed = bool(truths) and isinstance(truths[0], list)
        return Simulation(drawn.data[0], list(truths[0]) if is_listed else truths, drawn.seed)

    def calibrate(
        self,
        alpha: float,
        *,
        rule: Rule = "two_step",
        max_error_m: float | None = None,
        max_cost: float | None = None,
        reliable_fraction: float | None = None,
        beta: float | None = None,
        seed: int = 0,
        workers: int | None = None,
        progress: bool | Callable[[float], object] = True,
        **effort: Any,
    ) -> Self:
        """A copy of this detector whose false-alarm rate is `alpha`, found by Monte Carlo.

        One of `max_error_m`, `max_cost`, `reliable_fraction` and `beta` says which detections are H1r. The
        trials run on `workers` processes: by default one for each core, and none for 0. `progress` draws a
        bar on standard error, or is a function that takes the share done. Other keywords are those of a
        calibration request: `trials`, `precision`, `null` and `sampling`.
        """
        limits = {"max_error_m": max_error_m, "max_cost": max_cost, "reliable_fraction": reliable_fraction}
        fields = {"alpha": alpha, "rule": rule, "beta": beta, "seed": seed, **limits, **effort}
        request = validated(CalibrationRequest, {key: v for key, v in fields.items() if v is not None})
        if workers is not None and workers < 0:
            raise InvalidInputError("`workers` is a number of processes, or 0 to use this one alone.")
        check_request(self.model, request, self.definition.background)

        stored = self._trials() if self._trials else None
        if stored and (calibration := self.from_cached_trials(request, CachedTrials.from_bytes(stored))):
            calibrated = self.with_calibration(calibration, "kept_trials", trials=self._trials)
        else:
            calibration, cached = calibrate(
                self.definition.factory,
                request,
                model=self.model,
                executor=local_executor(self.model, request, workers, _WORKER_NICENESS),
                definition_hash=self.definition.hash,
                progress=_ProgressBar(self.name) if progress is True else progress or None,
            )
            calibrated = self.with_calibration(calibration, "simulation", trials=cache(cached.to_bytes))
        if progress is True:
            for warning in [*self.model.caveats(), *calibration.result.warnings]:
                print(f"Warning: {warning.message}", file=sys.stderr)  # type: ignore[attr-defined]
        return calibrated

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the export file that `load`, `jodest import` and the service all read."""
        self.export(self._trials() if self._trials else None).write(Path(path))

    def describe(self) -> dict[str, Any]:
        """The definition, its warnings, derived facts and the calibration job, as the service gives them."""
        background = self.definition.background
        return {
            **self.listing(),
            **self.definition.document(),
            "definition_hash": self.definition.hash,
            "grid": self.model.describe(),
            "background_frames": 0 if background is None else len(background),
            "warnings": as_json(self.model.caveats() + self._calibration_warnings()),
            "calibration": self.job and self.job.model_dump(mode="json"),
        }

    @property
    def calibration(self) -> CalibrationResult | None:
        """The thresholds, and what they achieved on fresh trials. None until it is calibrated."""
        return None if self._calibration is None else self._calibration.result

    @property
    def calibration_id(self) -> str | None:
        """Names the calibration in every result."""
        return None if self.job is None else self.job.id

    # The rest serves the service and the command line.

    @property
    def outdated(self) -> bool:
        """Whether the thresholds were set for an earlier version of the model's statistic."""
        result = self.calibration
        return result is not None and result.statistic_version < self.model.statistic_version

    @cached_property
    def decider(self) -> Decider:
        """Turns items that are read already into replies."""
        calibration = self.require_calibration()
        return Decider(self.model, calibration, self.describe(), self._calibration_warnings())

    def require_calibration(self) -> Calibration:
        """The calibration, or an error that says why there is none."""
        if self._calibration is None:
            raise NotCalibratedError(
                f"Detector {self.name!r} has no calibration for its present definition. "
                + (self._unusable or "Calibrate it, and detect once that has succeeded.")
            )
        return self._calibration

    def with_calibration(
        self, calibration: Calibration, job: Job | Origin, *, trials: Callable[[], bytes | None] | None = None
    ) -> Self:
        """A copy that uses this calibration. One that no stored job made is given just its origin."""
        if calibration.result.definition_hash != self.definition.hash:
            return self.without_calibration("The stored calibration was made for another definition.")
        if isinstance(job, str):
            job = _finished_job(content_id("file", calibration.to_json()), self.name, calibration, job)
        detector = self.without_calibration()
        vars(detector).update(job=job, _calibration=calibration, _trials=trials)
        return detector

    def without_calibration(self, reason: str | None = None) -> Self:
        """A copy with no calibration. `reason` says why a stored one cannot be used."""
        detector = self.assemble(self.name, self.definition, self.model, builtin=self.builtin)
        vars(detector).update(_unusable=reason)
        return detector

    def from_cached_trials(self, request: CalibrationRequest, cached: CachedTrials) -> Calibration | None:
        """The calibration that earlier trials give; None where the request needs trials of its own."""
        if cached.statistic_version != self.model.statistic_version:
            return None
        bundled = builtin.with_bundled_effort(self.name, request) if self.builtin else request
        return cached.answer(bundled) or (None if bundled == request else cached.answer(request))

    def export(self, trials: bytes | None) -> Export:
        """What an export file holds."""
        return Export(self.name, self.definition, self._calibration, trials)

    def listing(self) -> dict[str, Any]:
        """This detector's entry in a list of them."""
        return {
            "name": self.name,
            "kind": self.definition.kind,
            "data_kind": self.model.data_kind,
            "builtin": self.builtin,
            "calibration_id": self.calibration_id,
            "error": None,
        }

    def figure(self, item: Item, max_detections: int | None = None, caption: str = "") -> "Figure":
        """Detects again with the posterior, and draws the answer."""
        from jodest import plot

        plot.require_matplotlib()
        reply = self.decider.answer(item, max_detections=max_detections, posterior=True)
        if self.model.data_kind == "series" and "posterior" not in reply:  # A plug-in need not give one.
            reply["posterior"] = {"series": series_view(item.observation, reply, item.quantity)}
        return plot.figure(reply, self.decider.description, caption)

    def _calibration_warnings(self) -> list[Caveat]:
        if self._unusable:
            return [Caveat("calibration_unusable", self._unusable)]
        result = self.calibration
        if result is None or result.statistic_version == self.model.statistic_version:
            return []
        message = (
            f"The thresholds were set for version {result.statistic_version} of this model's statistic, and "
            f"this release computes version {self.model.statistic_version}, so the false-alarm rate may "
            "differ from α. Calibrate again. A server does that by itself for an older version."
        )
        return [Caveat("calibration_outdated", message)]


def load(detector: str | os.PathLike[str]) -> Detector:
    """A built-in detector by its name, or a saved one by the path of its export file."""
    if isinstance(detector, str) and detector in builtin.DEFINITIONS:
        return load_builtin(detector)
    if not isinstance(detector, str | os.PathLike):
        raise InvalidInputError("`load` takes a built-in's name or a path. Give a definition to `Detector`.")
    file = Path(detector)
    if not os.path.exists(file):  # noqa: PTH110  Unlike Path's, it takes any text.
        raise InvalidInputError(
            f"{str(file)[:200]!r} is neither a built-in detector nor an export file. "
            f"The built-in ones are {', '.join(builtin.DEFINITIONS)}."
        )
    if file.suffix.lower() == ".json":
        raise InvalidInputError(
            f"{file} is a definition, with no thresholds yet. Use `jodest.Detector(path).calibrate(...)`."
        )
    return from_export(read_export(file))


def from_export(export: Export) -> Detector:
    """Builds the detector that an export holds."""
    loaded = Detector.assemble(export.name, export.definition, export.definition.build())
    if export.calibration is None:
        return loaded
    return loaded.with_calibration(export.calibration, "import", trials=lambda: export.trials)


def detect(detector: str | os.PathLike[str] | Detector, data: Any, **options: Any) -> Result:
    """`load(detector).detect(data, **options)`."""
    return (detector if isinstance(detector, Detector) else load(detector)).detect(data, **options)


@cache
def load_builtin(name: str) -> Detector:
    """A built-in detector with its bundled calibration. Each is built once."""
    bundled = builtin.bundled(name)
    job = _finished_job(bundled.id, name, bundled.calibration, "shipped")
    detector = Detector.assemble(name, bundled.definition, bundled.definition.build(), builtin=True)
    return detector.with_calibration(bundled.calibration, job, trials=bundled.trials)


def _finished_job(job_id: str, name: str, calibration: Calibration, origin: Origin) -> Job:
    return Job(
        id=job_id,
        detector=name,
        status="succeeded",
        progress=1.0,
        request=calibration.request,
        result=calibration.result,
        error=None,
        active=True,
        origin=origin,
        definition_hash=calibration.result.definition_hash,
        created_at=datetime.now(UTC),
        started_at=None,
        finished_at=None,
    )


class _ProgressBar:
    """One line that is drawn again where that works, and otherwise a new line at each quarter."""

    _WIDTH = 30

    def __init__(self, name: str) -> None:
        self._name, self._step = name, -1
        self._in_place = "ipykernel" in sys.modules or sys.stderr.isatty()

    def __call__(self, done: float) -> None:
        step = int(done * (100 if self._in_place else 4))
        if step > self._step:
            self._step = step
            bar = ("#" * int(done * self._WIDTH)).ljust(self._WIDTH, "-")
            end = "\r" if self._in_place and done < 1 else "\n"
            print(f"Calibrating {self._name} [{bar}] {done:4.0%}", end=end, file=sys.stderr, flush=True)
