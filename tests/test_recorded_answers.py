"""Answers recorded on fixed seeds. Stored thresholds hold only while these do.

A change that moves one on purpose must raise that model's `statistic_version`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from jodest.calibration import CalibrationRequest, InlineExecutor, calibrate
from jodest.core import Observation
from jodest.definition import parse_definition

RECORDED = json.loads(Path(__file__).with_name("recorded_answers.json").read_text())
# Processors differ in how they round the kernels' single-precision sums.
ROUNDING = 1e-3
# The accuracy of log L that the method states.
SAMPLED = 0.15


def assert_holds(found, recorded):
    """Later releases may add keys."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(found[key], value)
    elif isinstance(recorded, list):
        for pair in zip(found, recorded, strict=True):
            assert_holds(*pair)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=ROUNDING, abs=ROUNDING)
    else:
        assert found == recorded


@pytest.mark.parametrize("name", RECORDED["detectors"])
def test_a_detector_keeps_its_hash_and_its_answers(name):
    recorded = RECORDED["detectors"][name]
    definition = parse_definition(recorded["definition"])
    assert definition.hash == recorded["hash"]
    model, rng = definition.build(), np.random.default_rng(11)
    for present, answer in zip([False] * 2 + [True] * 4, recorded["answers"], strict=True):
        finding = model.examine(Observation(model.at_length(None).simulate(rng, 1, present).data[0]))
        if name == "wideband" and not present:
            # The cells of an empty frame are a systematic sample, which a change in the last bit redraws.
            assert finding.log_likelihood_ratio == pytest.approx(answer["log_likelihood_ratio"], abs=SAMPLED)
        else:
            assert_holds({key: getattr(finding, key) for key in answer}, answer)


@pytest.mark.parametrize("sampling", RECORDED["calibrations"])
def test_a_calibration_keeps_its_thresholds(sampling):
    recorded = RECORDED["calibrations"][sampling]
    definition = parse_definition(RECORDED["detectors"]["paper-2x2"]["definition"])
    request = CalibrationRequest(**recorded["request"])
    calibration, _ = calibrate(
        definition.factory, request, executor=InlineExecutor(), definition_hash=definition.hash
    )
    assert_holds(calibration.result.model_dump(mode="json")["thresholds"], recorded["thresholds"])
