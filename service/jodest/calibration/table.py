"""A finished calibration: thresholds and p-values at any size, from those at the calibrated sizes."""

import json
import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from jodest.calibration.schemas import CalibrationRequest, CalibrationResult
from jodest.calibration.stored import check_format, format_for, reading
from jodest.calibration.thresholds import StratumTrials, worst_thresholds
from jodest.core import Finding
from jodest.core.rules import Query, Rule, Thresholds, statistic

_LEVELS = (1.0, 0.9, 0.7, *(float(f"{digit}e-{power}") for power in range(1, 13) for digit in (5, 3, 2, 1)))
_PLAIN_ABOVE = 0.05


@dataclass(frozen=True, slots=True)
class Row:
    """The null distribution and λ for observations of one size."""

    size: int | None
    lambda_: float | None
    quantiles: Sequence[float]
    """The statistic's values that H0 exceeds with each of the table's levels; ascending, perhaps from −∞."""


@dataclass(frozen=True, slots=True)
class Table:
    """The null distribution's quantiles at each calibrated size."""

    rule: Rule
    alpha: float
    levels: Sequence[float]
    """Falling probabilities, α among them."""
    rows: Sequence[Row]

    def thresholds(self, row: Row) -> Thresholds:
        """γ is the row's quantile at α."""
        log_gamma = row.quantiles[self.levels.index(self.alpha)]
        return Thresholds(log_gamma if math.isfinite(log_gamma) else None, row.lambda_)

    def p_value(self, row: Row, statistic: float) -> float:
        """Never below the smallest level: the trials say nothing about what lies beyond it."""
        quantiles, levels = row.quantiles, self.levels
        above = bisect_left(quantiles, statistic)
        if above == 0:
            return 1.0
        if above == len(levels) or quantiles[above - 1] == -math.inf:
            return levels[above - 1]
        part = (quantiles[above] - statistic) / (quantiles[above] - quantiles[above - 1])
        return float(min(levels[above] * (levels[above - 1] / levels[above]) ** part, levels[above - 1]))

    def row(self, size: int | None) -> Row:
        """Interpolated in the log of the size, and extrapolated cautiously beyond the calibrated ones."""
        if len(self.rows) == 1:
            return self.rows[0]
        if size is None:
            return self.rows[len(self.rows) // 2]
        above = bisect_left(self.rows, size, key=lambda row: row.size or 0)
        if above == 0:
            return self._beyond(self.rows[0], self.rows[1], size)
        if above == len(self.rows):
            return self._beyond(self.rows[-1], self.rows[-2], size)
        if self.rows[above].size == size:
            return self.rows[above]
        return self._between(self.rows[above - 1], self.rows[above], size)

    def _between(self, low: Row, high: Row, size: int) -> Row:
        part = _position(low, high, size)
        pairs = zip(low.quantiles, high.quantiles, strict=True)
        lambda_ = low.lambda_
        if low.lambda_ and high.lambda_:
            lambda_ = low.lambda_ * (high.lambda_ / low.lambda_) ** part
            if self.rule == "single_step":
                # The test is L·(1 − C_o/λ) > γ/λ. With the larger γ/λ it detects no more than one neighbour
                # does, even where the two lie on different branches.
                to_low, to_high = math.log(lambda_ / low.lambda_), math.log(lambda_ / high.lambda_)
                return Row(size, lambda_, [max(a + to_low, b + to_high) for a, b in pairs])
        return Row(size, lambda_, [a + part * (b - a) for a, b in pairs])

    def _beyond(self, end: Row, inner: Row, size: int) -> Row:
        """A threshold that is rising goes on rising, and one that is falling stays where it is."""
        rise = self._scaled_threshold(end) - self._scaled_threshold(inner)
        shift = max(rise, 0.0) * (_position(inner, end, size) - 1) if math.isfinite(rise) else 0.0
        return Row(size, end.lambda_, [quantile + shift for quantile in end.quantiles])

    def _scaled_threshold(self, row: Row) -> float:
        scale = row.lambda_ if self.rule == "single_step" and row.lambda_ else 1.0
        return row.quantiles[self.levels.index(self.alpha)] - math.log(scale)


def _position(start: Row, stop: Row, size: int) -> float:
    """0 at `start` and 1 at `stop`, in log size."""
    first, last = start.size or 1, stop.size or 1
    return math.log(max(size, 1) / first) / math.log(last / first)


def make_table(
    rule: Rule, alpha: float, strata: Sequence[StratumTrials], thresholds: Sequence[Thresholds]
) -> Table:
    """The quantiles at every level that the trials can speak for."""
    nulls = [null for stratum in strata for null in stratum.setting.nulls]
    smallest = alpha / 100 if strata[0].plain else 1 / (min(null.count for null in nulls) + 1)
    levels = sorted({alpha, smallest, *(level for level in _LEVELS if level > smallest)}, reverse=True)
    rows = [_row(rule, alpha, levels, *pair) for pair in zip(strata, thresholds, strict=True)]
    return Table(rule, alpha, levels, rows)


def _row(
    rule: Rule, alpha: float, levels: list[float], stratum: StratumTrials, thresholds: Thresholds
) -> Row:
    lambda_, chances = thresholds.lambda_, np.array(levels)
    quantiles = worst_thresholds(stratum.setting.nulls, rule, lambda_, chances)
    if stratum.plain:
        common = chances >= _PLAIN_ABOVE
        quantiles[common] = worst_thresholds(stratum.plain, rule, lambda_, chances[common])
    # Rounding upwards keeps the stored table short, and atoms on the side of H0.
    quantiles = np.ceil(quantiles * 1e4) / 1e4
    # Pinned to the threshold, so that a p-value is below α only when the decision is H1.
    log_gamma = -np.inf if thresholds.log_gamma is None else thresholds.log_gamma
    quantiles = np.where(chances > alpha, np.minimum(quantiles, log_gamma), np.maximum(quantiles, log_gamma))
    quantiles[levels.index(alpha)] = log_gamma
    if rule != "single_step" or lambda_ is None:
        quantiles = np.maximum(quantiles, quantiles[np.isfinite(quantiles)].min())
    return Row(stratum.size, lambda_, np.maximum.accumulate(quantiles).tolist())


class Calibration:
    """Immutable, and safe to share between threads."""

    def __init__(self, request: CalibrationRequest, result: CalibrationResult, table: Table) -> None:
        self.request, self.result, self._table = request, result, table
        self.rule: Rule = request.rule
        self.smallest_p_value = table.levels[-1]
        """The trials say nothing beyond this, so a p-value that equals it is an upper bound."""

        @lru_cache(1024)
        def at(size: int | None) -> tuple[Row, Thresholds]:
            row = table.row(size)
            return row, table.thresholds(row)

        self._at = at

    def thresholds(self, size: int | None = None) -> Thresholds:
        """γ and λ for observations of that size."""
        return self._at(size)[1]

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
        number = format_for(self.request, self.result.statistic_version)
        return {
            "format": number,
            "request": self.request.model_dump(mode="json", exclude_none=True),
            "result": self.result.model_dump(
                mode="json", exclude={"statistic_version"} if number == 1 else None
            ),
            "levels": list(self._table.levels),
            "quantiles": [
                [value if math.isfinite(value) else None for value in row.quantiles]
                for row in self._table.rows
            ],
        }

    def to_json(self) -> str:
        """`to_dict` as text."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "Calibration":
        """Reads what `to_json` wrote."""
        with reading("the calibration"):
            return cls.from_dict(json.loads(text))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Calibration":
        """Reads what `to_dict` gave, in this release or an earlier one."""
        with reading("the calibration"):
            check_format(stored["format"], "a calibration")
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
    """An imported file may hold anything. A detection must neither fail on it nor contradict its result."""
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
