"""A model and its calibration, ready to answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jodest.calibration import Calibration
from jodest.core import Caveat, Finding, InvalidInputError, JodestError, Model, Observation
from jodest.service.blueprint import Blueprint
from jodest.service.job import Job, read_calibration
from jodest.service.store.records import JobRecord


class NotCalibratedError(JodestError):
    """The detector has no thresholds for its present definition."""


@dataclass(frozen=True, slots=True, eq=False)
class Detector:
    """Immutable: a change makes a new one, so a request that holds this one never mixes calibrations."""

    name: str
    builtin: bool
    blueprint: Blueprint
    model: Model
    calibration: Calibration | None = None
    record: JobRecord | None = None
    """Of `calibration`."""
    fault: str | None = None
    """Why the stored calibration cannot be used."""

    def with_calibration(self, record: JobRecord | None) -> "Detector":
        bare = replace(self, calibration=None, record=None, fault=None)
        if record is None or record.calibration is None:
            return bare
        try:
            calibration = read_calibration(record.calibration)
        except InvalidInputError as error:
            return replace(bare, fault=str(error))
        if calibration.result.definition_hash != self.definition_hash:
            return replace(bare, fault="The stored calibration was made for another definition.")
        return replace(bare, calibration=calibration, record=record)

    @property
    def definition_hash(self) -> str:
        return self.blueprint.hash

    @property
    def calibration_id(self) -> str | None:
        return None if self.record is None else self.record.id

    def require_calibration(self) -> Calibration:
        if self.calibration is None:
            raise NotCalibratedError(
                f"Detector {self.name!r} has no calibration for its present definition. "
                + (self.fault or "Start a calibration, and detect once it has succeeded.")
            )
        return self.calibration

    def detect(self, observation: Observation, with_posterior: bool = False) -> dict[str, Any]:
        """The result, as plain JSON."""
        calibration = self.require_calibration()
        finding = self.model.examine(
            observation, maximum_likelihood=calibration.rule == "glrt", with_posterior=with_posterior
        )
        return self._result(calibration, finding)

    def detect_all(
        self, observations: Sequence[Observation], with_posterior: bool = False
    ) -> list[dict[str, Any]]:
        """The same for several, which a model may score in one pass."""
        calibration = self.require_calibration()
        findings = self.model.examine_all(
            observations, maximum_likelihood=calibration.rule == "glrt", with_posterior=with_posterior
        )
        return [self._result(calibration, finding) for finding in findings]

    def _result(self, calibration: Calibration, finding: Finding) -> dict[str, Any]:
        decision, thresholds, p_value = calibration.judge(finding)
        detected = decision != "H0"
        result = {
            "decision": decision,
            "estimate": finding.estimate if detected else None,
            "posterior_cost": finding.posterior_cost if detected else None,
            "log_likelihood_ratio": finding.log_likelihood_ratio,
            "p_value": p_value,
            "thresholds": {"log_gamma": thresholds.log_gamma, "lambda": thresholds.lambda_},
            "detector": self.name,
            "calibration_id": self.calibration_id,
            "warnings": _warnings(finding.warnings),
        }
        if finding.posterior is not None:
            result["posterior"] = finding.posterior
        return result

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "kind": self.blueprint.document["model"]["kind"],
            "data_kind": self.model.data_kind,
            "builtin": self.builtin,
            "calibration_id": self.calibration_id,
            "error": None,
        }

    def describe(self) -> dict[str, Any]:
        background = self.blueprint.recipe.background
        unusable = [Caveat("calibration_unusable", self.fault)] if self.fault else []
        return {
            **self.summary(),
            **self.blueprint.document,
            "definition_hash": self.definition_hash,
            "grid": self.model.describe(),
            "background_frames": 0 if background is None else len(background),
            "warnings": _warnings(self.model.caveats() + unusable),
            "calibration": None if self.record is None else Job.of(self.record).model_dump(mode="json"),
        }


def _warnings(caveats: list[Caveat]) -> list[dict[str, str]]:
    return [{"code": caveat.code, "message": caveat.message} for caveat in caveats]
