"""The trials of a calibration, kept so that another operating point needs no simulation."""

import io
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.calibration import validation
from jodest.calibration.null_distribution import NullSample, columns
from jodest.calibration.sample_size import is_always_plain, required_precision
from jodest.calibration.schemas import (
    CONSTRAINTS,
    CalibrationRequest,
    CalibrationResult,
    Sampling,
    TrialCounts,
)
from jodest.calibration.stored import check_format, format_for, reading
from jodest.calibration.table import Calibration, make_table
from jodest.calibration.thresholds import Sample, StratumTrials
from jodest.core import Array, Trials


def can_reuse(earlier: CalibrationRequest, request: CalibrationRequest) -> bool:
    """Whether the two differ only in what has no say in the trials drawn."""
    free = {*CONSTRAINTS, "rule"} if is_always_plain(request) else set(CONSTRAINTS)
    return earlier.model_dump(exclude=free) == request.model_dump(exclude=free)


@dataclass(frozen=True, slots=True)
class CachedTrials:
    """All the trials of one calibration, compressed."""

    request: CalibrationRequest
    sampling: Sampling
    strata: tuple[StratumTrials, ...]
    definition_hash: str
    version: str
    statistic_version: int = 1

    def answer(self, request: CalibrationRequest) -> Calibration | None:
        """The calibration for `request`, or None where it needs trials of its own."""
        if not can_reuse(self.request, request):
            return None
        if self.sampling == "importance":
            reached = max(stratum.setting.precision_for(request, stratum.size) for stratum in self.strata)
            if reached > required_precision(request):
                return None
        return self.calibration(request)

    def calibration(self, request: CalibrationRequest) -> Calibration:
        """Solves for the request's thresholds, and measures them on the held-out trials."""
        rule, alpha = request.rule, request.alpha
        thresholds = [stratum.solver(alpha).solve(request) for stratum in self.strata]
        figures = []
        for stratum, chosen in zip(self.strata, thresholds, strict=True):
            validation.confirm_alpha(stratum, request, self.sampling, chosen)
            figures.append(validation.performance(stratum, rule, alpha, chosen))
        middle = len(figures) // 2
        result = CalibrationResult(
            **dict(figures[middle]),
            rule=rule,
            alpha=alpha,
            trade_off=validation.trade_off(self.strata[middle], rule, alpha),
            glrt=validation.glrt_baseline(self.strata[middle], alpha),
            strata=figures if len(figures) > 1 else [],
            sampling=self.sampling,
            trials=self._counts(),
            warnings=list(validation.warnings(request, self.sampling, figures, self.strata)),
            seed=request.seed,
            version=self.version,
            definition_hash=self.definition_hash,
            statistic_version=self.statistic_version,
        )
        return Calibration(request, result, make_table(rule, alpha, self.strata, thresholds))

    def _counts(self) -> TrialCounts:
        return TrialCounts(
            h0=sum(null.count for stratum in self.strata for null in stratum.setting.nulls),
            h1=sum(len(stratum.setting.present) for stratum in self.strata),
            held_out_h0=sum(null.count for stratum in self.strata for null in stratum.held_out.nulls),
            held_out_h1=sum(len(stratum.held_out.present) for stratum in self.strata),
        )

    def to_bytes(self) -> bytes:
        """An .npz file: a JSON header, and the matrices that it names, one row for each field of `Trials`."""
        arrays: dict[str, Any] = {}

        def put(rows: list[Array], dtype: type) -> str:
            arrays[name := str(len(arrays))] = np.array(rows, dtype)
            return name

        def nulls(samples: tuple[NullSample, ...]) -> list[dict[str, Any]]:
            return [
                {"count": null.count, "array": put([*columns(null.trials).values(), null.weight], np.float64)}
                for null in samples
            ]

        def sample(part: Sample) -> dict[str, Any]:
            return {"nulls": nulls(part.nulls), "present": put([*columns(part.present).values()], np.float32)}

        header = {
            "format": format_for(self.request, self.statistic_version),
            "request": self.request.model_dump(mode="json", exclude_none=True),
            "sampling": self.sampling,
            "floored": self.strata[0].setting.nulls[0].floored,
            "definition_hash": self.definition_hash,
            "version": self.version,
            "statistic_version": self.statistic_version,
            "strata": [
                {
                    "size": s.size,
                    "setting": sample(s.setting),
                    "held_out": sample(s.held_out),
                    "plain": nulls(s.plain),
                }
                for s in self.strata
            ],
        }
        file = io.BytesIO()
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "CachedTrials":
        """Reads what `to_bytes` wrote, in this release or an earlier one."""
        with reading("the cached trials"), np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            check_format(header["format"], "cached trials")

            def nulls(entries: list[dict[str, Any]], floored: bool) -> tuple[NullSample, ...]:
                matrices = [(arrays[entry["array"]], entry["count"]) for entry in entries]
                return tuple(NullSample(Trials(*rows[:-1]), rows[-1], n, floored) for rows, n in matrices)

            def sample(entry: dict[str, Any]) -> Sample:
                present = Trials(*arrays[entry["present"]].astype(np.float64))
                return Sample(
                    nulls(entry["nulls"], header.get("floored", header["sampling"] == "importance")), present
                )

            strata = tuple(
                StratumTrials(
                    s["size"], sample(s["setting"]), sample(s["held_out"]), nulls(s["plain"], False)
                )
                for s in header["strata"]
            )
            request = CalibrationRequest.model_validate(header["request"])
            made = header["definition_hash"], header["version"], header.get("statistic_version", 1)
            return cls(request, header["sampling"], strata, *made)
