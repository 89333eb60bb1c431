"""A finished calibration: what a detector holds, and asks about each finding."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from jodest.calibration.request import CalibrationRequest
from jodest.calibration.result import CalibrationResult
from jodest.calibration.stored import check_format, reading
from jodest.calibration.table import Row, Table
from jodest.core import Finding
from jodest.core.rules import Decision, Query, Rule, Thresholds, decide, statistic

_FORMAT = 1


class Verdict(NamedTuple):
    decision: Decision
    thresholds: Thresholds
    p_value: float
    """The chance under H0 of a statistic at least this large; above 0, and at most 1."""


class Calibration:
    """Immutable, and safe to share between threads."""

    def __init__(self, request: CalibrationRequest, result: CalibrationResult, table: Table) -> None:
        self.request, self.result, self._table = request, result, table
        self.rule: Rule = request.rule

        @lru_cache(1024)
        def at(size: int | None) -> tuple[Row, Thresholds]:
            row = table.row(size)
            return row, table.thresholds(row)

        self._at = at

    def thresholds(self, size: int | None = None) -> Thresholds:
        return self._at(size)[1]

    def judge(self, finding: Finding) -> Verdict:
        thresholds = self.thresholds(finding.size)
        return Verdict(decide(self.rule, finding, thresholds), thresholds, self.p_value(finding))

    def query(self, max_detections: int | None = None, with_posterior: bool = False) -> Query:
        """This calibration's test, as a model takes it."""
        return Query(
            self.rule, self.request.alpha, self.thresholds, self.p_value, max_detections, with_posterior
        )

    def p_value(self, finding: Finding) -> float:
        """The chance under H0 of a statistic at least this large; above 0, and at most 1."""
        row, thresholds = self._at(finding.size)
        return self._table.p_value(row, float(statistic(self.rule, finding, thresholds.lambda_)))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON. Sizes and thresholds stand once, in the result."""
        return {
            "format": _FORMAT,
            "request": self.request.model_dump(mode="json", exclude_none=True),
            "result": self.result.model_dump(mode="json"),
            "levels": list(self._table.levels),
            "quantiles": [
                [value if math.isfinite(value) else None for value in row.quantiles]
                for row in self._table.rows
            ],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        with reading("the calibration"):
            check_format(stored["format"], _FORMAT, "a calibration")
            request = CalibrationRequest.model_validate(stored["request"])
            result = CalibrationResult.model_validate(stored["result"])
            rows = [
                Row(
                    stratum.size,
                    stratum.thresholds.lambda_,
                    [-math.inf if value is None else float(value) for value in quantiles],
                )
                for stratum, quantiles in zip(result.strata or [result], stored["quantiles"], strict=True)
            ]
            table = Table(request.rule, request.alpha, [float(level) for level in stored["levels"]], rows)
            if not _is_sound(table, result):
                raise ValueError("inconsistent table")
            return cls(request, result, table)

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibration, (self.request, self.result, self._table)


def _is_sound(table: Table, result: CalibrationResult) -> bool:
    """An imported file may hold anything, and `judge` must neither fail on it nor contradict its result."""
    rows, levels = table.rows, table.levels
    return (
        (table.rule, table.alpha) == (result.rule, result.alpha)
        and levels[0] == 1
        and all(high > low > 0 for high, low in pairwise(levels))
        and all(0 < (low.size or 0) < (high.size or 0) for low, high in pairwise(rows))
        and len({row.lambda_ is None for row in rows}) == 1
        and all(
            len(row.quantiles) == len(levels)
            and all(low <= high < math.inf for low, high in pairwise(row.quantiles))
            and (row.lambda_ is None or row.lambda_ > 0)
            and (row.quantiles[0] > -math.inf or (table.rule == "single_step" and row.lambda_ is not None))
            and table.thresholds(row).log_gamma == stratum.thresholds.log_gamma
            for row, stratum in zip(rows, result.strata or [result], strict=True)
        )
    )
