"""Stored calibrations and cached trials come back whole, or are refused clearly."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest.calibration import CachedTrials, Calibration, CalibrationRequest, can_reuse
from jodest.core import Finding, InvalidInputError
from tests.calibration.models import GaugeSpec, run, verdict

FROZEN = Path(__file__).parent / "format-1"
FINDINGS = [Finding(x, x, cost, {}, size) for x in (-9, 2, 5, 99) for cost in (0.26, 3) for size in (5, 30)]


@pytest.mark.parametrize(
    ("spec", "fields"),
    [
        (GaugeSpec(sizes=(10, 100), nuisances=(1.2,)), {"alpha": 0.05, "rule": "single_step", "beta": 0.99}),
        (GaugeSpec(proposal="wide"), {"alpha": 1e-6, "rule": "single_step", "max_cost": 0.28}),
        (GaugeSpec(proposal="wide"), {"alpha": 0.3, "rule": "glrt", "sampling": "importance"}),
    ],
)
def test_both_forms_round_trip(spec, fields):
    calibration, kept = run(spec, trials=2000, **fields)
    loaded = Calibration.from_dict(json.loads(json.dumps(calibration.to_dict(), allow_nan=False)))
    assert (loaded.request, loaded.result) == (calibration.request, calibration.result)
    for finding in FINDINGS:
        assert verdict(loaded, finding) == verdict(calibration, finding)
        assert loaded.thresholds(finding.size) == calibration.thresholds(finding.size)
    assert CachedTrials.from_bytes(kept.to_bytes()).answer(kept.request).to_dict() == calibration.to_dict()


@pytest.mark.parametrize("fields", [{"beta": 0.6}, {"rule": "single_step", "max_cost": 2}, {"rule": "glrt"}])
def test_kept_trials_answer_as_a_new_simulation_would(fields):
    _, kept = run(alpha=0.02, trials=5000, seed=3, reliable_fraction=0.9)
    fresh, _ = run(alpha=0.02, trials=5000, seed=3, **fields)
    assert kept.answer(fresh.request).to_dict() == fresh.to_dict()


@pytest.mark.parametrize("change", [{"alpha": 0.1}, {"seed": 1}, {"trials": None}, {"precision": 0.1}])
def test_kept_trials_do_not_answer_a_request_for_other_trials(change):
    _, kept = run(alpha=0.05, trials=400)
    request = CalibrationRequest(**{"alpha": 0.05, "trials": 400, **change})
    assert not can_reuse(kept.request, request)
    assert kept.answer(request) is None


def test_weighted_trials_answer_for_their_own_rule_only():
    _, kept = run(GaugeSpec(proposal="wide"), alpha=1e-6)
    fresh, _ = run(GaugeSpec(proposal="wide"), alpha=1e-6, beta=0.7)
    assert kept.answer(fresh.request).to_dict() == fresh.to_dict()
    assert kept.answer(CalibrationRequest(alpha=1e-6, rule="glrt")) is None


def test_format_1_still_opens():
    stored = json.loads((FROZEN / "calibration.json").read_text())
    calibration = Calibration.from_dict(stored)
    thresholds = stored["result"]["strata"][0]["thresholds"]
    for step, decision in [(-1e-9, "H0"), (1e-9, "H1r")]:
        finding = Finding(thresholds["log_gamma"] + step, 0, thresholds["lambda"], {}, 10)
        assert verdict(calibration, finding) == (decision, pytest.approx(0.1))

    again = CachedTrials.from_bytes((FROZEN / "trials.npz").read_bytes()).answer(calibration.request)
    assert again.result.strata[0].thresholds.model_dump() == pytest.approx(thresholds)


def test_a_newer_format_is_refused():
    with pytest.raises(InvalidInputError, match=r"format 3.*Upgrade"):
        Calibration.from_dict({"format": 3})
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(b'{"format": 3}', np.uint8))
    with pytest.raises(InvalidInputError, match=r"format 3.*Upgrade"):
        CachedTrials.from_bytes(file.getvalue())


@pytest.mark.parametrize("length", [0, 3, 1000, -10])
def test_truncated_trials_are_refused(length):
    with pytest.raises(InvalidInputError, match="damaged"):
        CachedTrials.from_bytes((FROZEN / "trials.npz").read_bytes()[:length])


JUNK = st.sampled_from([None, "x", [], {}, -1, 0, 1e308, float("nan"), float("inf"), [[]], True])


@given(data=st.data(), junk=JUNK)
def test_a_damaged_calibration_is_refused_or_still_judges_sanely(data, junk):
    stored = json.loads((FROZEN / "calibration.json").read_text())
    first = stored["result"]["strata"][0]
    places = [stored, stored["levels"], stored["quantiles"], *stored["quantiles"], first, first["thresholds"]]
    place = data.draw(st.sampled_from(places))
    place[data.draw(st.sampled_from(list(place) if isinstance(place, dict) else range(len(place))))] = junk
    try:
        calibration = Calibration.from_dict(stored)
    except InvalidInputError:
        return
    assert all(0 < calibration.p_value(finding) <= 1 for finding in FINDINGS)
