"""From observations to replies: the one loop behind the library, the routes and the command line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from jodest.calibration import Calibration
from jodest.core import Caveat, Finding, InvalidInputError, Model
from jodest.core.rules import Decision, Query, decide
from jodest.io import Item, ItemError
from jodest.plot.series_view import series_view
from jodest.summary import summarize

# What one call scores. A long run shares the call's overhead, and threads that take long runs seldom wait for
# one another. These bounds keep it in the processor's cache, and let other batches have their turn.
_RUN_VALUES, _RUN_S = 2**18, 0.03
_LOG_RATIO = itemgetter("log_likelihood_ratio")


def runs(items: Sequence[Item], model: Model, threads: int = 1) -> list[range]:
    """Cuts a batch into even runs that are each scored in one call, and as many for each thread."""
    largest = max((item.observation.values.size for item in items), default=1)
    longest = max(min(_RUN_VALUES // max(largest, 1), _RUN_S // model.trial_cost), 1)
    count = min(threads * math.ceil(len(items) / (threads * longest)), len(items))
    return [range(len(items) * k // count, len(items) * (k + 1) // count) for k in range(count)]


def as_json(warnings: Sequence[Caveat]) -> list[dict[str, str]]:
    """Warnings as replies carry them, each once."""
    return [{"code": warning.code, "message": warning.message} for warning in dict.fromkeys(warnings)]


def check_max_detections(model: Model, count: object, name: str = "max_detections", least: int = 1) -> None:
    """Refuses a number of detections that the model cannot list or draw."""
    if count is None:
        return
    most = model.max_detections
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not least <= count <= most:
        allowed = "1" if least == most else f"a whole number from {least} to {most:,}"
        raise InvalidInputError(f"`{name}` must be {allowed} for this detector.")


@dataclass(frozen=True, slots=True)
class Decider:
    """A model under its calibrated test. Replies are plain JSON."""

    model: Model
    calibration: Calibration
    description: dict[str, Any]
    """The detector's, from which replies take its name and their words."""
    warnings: list[Caveat]
    """Those of the calibration itself, which every reply carries."""

    def answer(
        self, item: Item, *, max_detections: int | None = None, posterior: bool = False
    ) -> dict[str, Any]:
        """The reply for one frame or series."""
        return self._replies([item], self._query(max_detections, posterior))[0]

    def answer_run(
        self, items: Sequence[Item], run: range, *, max_detections: int | None = None, posterior: bool = False
    ) -> list[dict[str, Any]]:
        """The replies for one of a batch's `runs`. An error names the item that caused it."""
        query = self._query(max_detections, posterior)
        try:
            return self._replies([items[index] for index in run], query)
        except InvalidInputError as whole:
            if len(run) == 1:
                raise ItemError(run[0], whole) from None
            for index in run:
                try:
                    self._replies([items[index]], query)
                except InvalidInputError as error:
                    raise ItemError(index, error) from None
            raise

    def _query(self, max_detections: int | None, posterior: bool) -> Query:
        check_max_detections(self.model, max_detections)
        return self.calibration.query(max_detections, posterior)

    def _replies(self, items: list[Item], query: Query) -> list[dict[str, Any]]:
        findings = self.model.detect_all([item.observation for item in items], query)
        return [self._reply(item, finding, query) for item, finding in zip(items, findings, strict=True)]

    def _reply(self, item: Item, finding: Finding, query: Query) -> dict[str, Any]:
        thresholds = query.thresholds(finding.size)
        warnings = [*finding.warnings]
        if finding.detections is None:
            decision = decide(query.rule, finding, thresholds)
            entries = [] if decision == "H0" else [_entry(decision, finding)]
        else:
            listed = _strongest(finding.detections, query.max_detections or 1)
            entries = [_entry(_trust(each, query, finding.size), each) for each in listed]
            warnings += [warning for each in listed for warning in each.warnings]
            if len(listed) < len(finding.detections):
                warnings += self._unlisted(len(finding.detections), query, warnings)

        p_value = query.p_value(finding) if finding.p_value is None else finding.p_value
        if entries:
            reply = dict(max(entries, key=_LOG_RATIO))
        else:
            reply = {"decision": "H0", "estimate": None, "posterior_cost": None}
            reply["log_likelihood_ratio"] = finding.log_likelihood_ratio
        reply["p_value"] = p_value
        if p_value <= self.calibration.smallest_p_value:
            reply["p_value_is_bound"] = True
        reply["thresholds"] = {"log_gamma": thresholds.log_gamma, "lambda": thresholds.lambda_}
        reply["detector"] = self.description["name"]
        reply["calibration_id"] = self.description["calibration_id"]
        warnings += [*item.warnings, *self.warnings]
        reply["warnings"] = as_json(warnings) if warnings else []
        if query.max_detections is not None:
            reply["detections"] = entries
        reply["summary"] = summarize(reply, self.description)
        if item.frame_id is not None:
            reply["frame_id"] = item.frame_id
        if item.frame_time is not None:
            reply["frame_time"] = item.frame_time
        if finding.posterior is not None:
            reply["posterior"] = finding.posterior
            if self.model.data_kind == "series":
                reply["posterior"] = finding.posterior | {
                    "series": series_view(item.observation, reply, item.quantity)
                }
        return reply

    def _unlisted(self, found: int, query: Query, given: list[Caveat]) -> list[Caveat]:
        things = self.model.detections_are
        if any(warning.code == f"multiple_{things}" for warning in given):
            return []
        shown = query.max_detections or 1
        listed = "the strongest is" if shown == 1 else f"the {shown} strongest are"
        fix = "Raise" if query.max_detections else "Give"
        message = f"At least {found} {things} were found, and only {listed} reported."
        if shown < self.model.max_detections:
            message += f" {fix} `max_detections` to list more."
        return [Caveat(f"multiple_{things}", message)]


def _entry(decision: Decision, finding: Finding) -> dict[str, Any]:
    return {
        "decision": decision,
        "estimate": finding.estimate,
        "posterior_cost": finding.posterior_cost,
        "log_likelihood_ratio": finding.log_likelihood_ratio,
    }


def _trust(detection: Finding, query: Query, size: int | None) -> Decision:
    """Lemma 2's second step, for something that the model has detected already."""
    limit = query.thresholds(size if detection.size is None else detection.size).lambda_
    return "H1r" if limit is None or detection.posterior_cost <= limit else "H1u"


def _strongest(detections: list[Finding], count: int) -> list[Finding]:
    """The `count` with the most evidence, in the order that they came."""
    ranked = sorted(range(len(detections)), key=lambda index: -detections[index].log_likelihood_ratio)
    return [detections[index] for index in sorted(ranked[:count])]
