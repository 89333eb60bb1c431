import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jodest import builtin
from jodest.builtin import __main__ as bundling
from jodest.calibration import CachedTrials, CalibrationRequest, InlineExecutor
from jodest.core.rules import detects, trusts
from jodest.service import ConflictError, load_detector
from jodest.service.cache import load
from jodest.service.conversion import bundled_record
from jodest.service.store.records import DefinitionRecord
from tests.service.stage import calibrated, toy

NAMES = list(builtin.DEFINITIONS)
RADARS = ["paper-2x2", "paper-3x3"]
STEP = np.repeat([0.0, 5.0], 20) + np.random.default_rng(1).standard_normal(40)
Z = 4.0  # About 150 comparisons are made in all.
SEED = 20_240_229

ONLY_WHAT_IT_NEEDS = """
import sys
from jodest.service import load_detector
from jodest.service.settings import Settings
load_detector("mean-shift", Settings(data_dir=sys.argv[1], database_url=None))
print([name for name in ("sqlalchemy", "alembic", "jodest.radar.model") if name in sys.modules])
"""


def share(rule, model, rng, count, present, thresholds):
    """Of fresh plain trials, the share that `rule` passes."""
    passed = [rule("two_step", model.trials(rng, 250, present), thresholds) for _ in range(count // 250)]
    return np.concatenate(passed).mean()


def test_the_six_are_those_of_the_contract():
    assert [*RADARS, "mean-shift", "variance-shift", "count-rate", "series"] == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_what_ships_was_made_by_the_documented_request_for_todays_definition(name):
    shipped = builtin.bundled(name)
    calibration = shipped.calibration
    assert calibration.request == bundling.request_for(name)
    assert calibration.result.definition_hash == shipped.definition.hash
    assert (calibration.rule, calibration.result.alpha) == ("two_step", 1e-3 if name in RADARS else 0.01)
    if name in RADARS:
        again = CachedTrials.from_bytes(shipped.trials()).answer(calibration.request).result.thresholds
        assert again.model_dump() == pytest.approx(calibration.result.thresholds.model_dump())


@pytest.mark.acceptance
@pytest.mark.parametrize("name", RADARS)
def test_a_shipped_radar_meets_its_rates_on_fresh_trials(name, settings):
    detector, rng = load_detector(name, settings), np.random.default_rng(SEED)
    model, result, thresholds = (
        detector.model,
        detector.calibration,
        detector.require_calibration().thresholds(),
    )
    count = 100_000 if name == "paper-2x2" else 50_000
    # Plain trials, so that they also check the importance sampling that set γ.
    alarms = share(detects, model, rng, count, False, thresholds)
    assert abs(alarms - 1e-3) < 3 * np.hypot(np.sqrt(1e-3 / count), 1e-3 * result.precision / 1.96)

    fraction = share(trusts, model, rng, 5000, True, thresholds) / result.detection_rate.value
    assert abs(fraction - 0.5) < Z * 0.5 * np.sqrt(1 / 5000 + 1 / result.trials.h1)


@pytest.mark.parametrize(
    ("name", "count"),
    [(name, 1000) for name in NAMES if name not in (*RADARS, "series")]
    + [pytest.param(name, 5000, marks=pytest.mark.acceptance) for name in NAMES if name not in RADARS],
)
def test_a_shipped_series_detector_holds_alpha_at_every_size(name, count, settings):
    detector, rng, alpha = load_detector(name, settings), np.random.default_rng(SEED), 0.01
    strata, figures = detector.model.strata(), detector.calibration.strata
    assert [stratum.size for stratum in strata] == [stratum.size for stratum in figures]

    alarms, found, expected, variance = [], [], [], []
    for stratum, figure in zip(strata, figures, strict=True):
        thresholds = detector.require_calibration().thresholds(stratum.size)
        rates = [
            share(detects, null, rng, count, False, thresholds)
            for null in (stratum.model, *stratum.other_nulls)
        ]
        alarms.append(rates[0])
        allowed = alpha * (1 + Z * figure.precision / 1.96)
        assert max(rates) * count <= stats.binom.isf(1e-4, count, allowed), stratum.size
        # A changed statistic shows in the detection rate long before it does in so rare an event.
        reported = figure.detection_rate
        found.append(share(detects, stratum.model, rng, 1000, True, thresholds))
        expected.append(reported.value)
        variance.append(
            reported.value * (1 - reported.value) / 1000 + ((reported.high - reported.low) / 3.92) ** 2
        )
    # Pooled, the sizes show a small bias. A worst case over nuisance values may only lower the rate.
    spread = np.hypot(np.sqrt(alpha / count), alpha * figures[0].precision / 1.96) / np.sqrt(len(strata))
    assert np.mean(alarms) < alpha + Z * spread
    assert np.mean(alarms) > alpha - Z * spread or name in ("count-rate", "series")

    errors = np.subtract(found, expected)
    assert abs(errors.sum()) < Z * np.sqrt(np.sum(variance))
    assert (np.abs(errors) < Z * np.sqrt(variance) + 2 / 1000).all()


def test_shipping_repeats_itself_to_the_byte(tmp_path):
    request = CalibrationRequest(alpha=0.1, trials=100, max_cost=0.7)
    files = []
    for folder in (tmp_path / "first", tmp_path / "second"):
        folder.mkdir()
        bundling.bundle("mean-shift", request, InlineExecutor(), folder)
        files.append({file.name: file.read_bytes() for file in folder.iterdir()})
    assert files[0] == files[1]
    assert json.loads(files[0]["mean-shift.json"])["request"]["seed"] == 0


def test_a_builtin_can_be_recalibrated_and_restored_but_not_changed(start, settings):
    shipped = load_detector("mean-shift", settings).detect(STEP)
    service = start("mean-shift")
    assert service.get("mean-shift").detect(STEP) == shipped
    for change in (lambda: service.put("mean-shift", toy()), lambda: service.delete("mean-shift")):
        with pytest.raises(ConflictError, match="built in"):
            change()

    job = calibrated(service, "mean-shift", alpha=0.1, trials=100)
    assert start("mean-shift").get("mean-shift").calibration_id == job.id
    assert load_detector("mean-shift", settings).calibration_id == job.id
    assert [each.origin for each in service.jobs("mean-shift")] == ["simulation", "shipped"]
    assert service.activate("mean-shift", shipped.calibration_id).detect(STEP) == shipped


def test_a_builtin_radar_moves_its_operating_point_with_no_simulation(start):
    service = start("paper-2x2")
    before = service.get("paper-2x2").require_calibration().thresholds()
    job = service.submit("paper-2x2", CalibrationRequest(alpha=1e-3, reliable_fraction=0.75))
    assert (job.status, job.origin) == ("succeeded", "kept_trials")
    assert job.result.thresholds.log_gamma == pytest.approx(before.log_gamma)
    assert job.result.reliable_fraction.value == pytest.approx(0.75, abs=0.02)


def test_what_another_release_ships_is_never_used():
    own = bundled_record(builtin.bundled("mean-shift"))
    for theirs in (
        replace(own, calibration=replace(own.calibration, id="shipped-by-another-release")),
        replace(own, stored=DefinitionRecord('{"model": "of a later kind"}', "its-hash")),
    ):
        assert load(theirs).detect(STEP) == load(own).detect(STEP)


def test_one_builtin_loads_without_the_others_or_a_database(tmp_path):
    done = subprocess.run([sys.executable, "-c", ONLY_WHAT_IT_NEEDS, tmp_path / "none"], capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr
    assert not (tmp_path / "none").exists()
