import re
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from jodest_client import InvalidInputError, Result
from tests.client.stage import RESULT
from tests.docs.pages import ROOT
from tests.support.server import clean_environment, live_server

pytestmark = pytest.mark.acceptance

NOW = datetime(2030, 1, 1)


def fix(**estimate):
    return Result.model_validate(RESULT | {"decision": "H1u", "estimate": estimate, "posterior_cost": 1})


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_kalman_update_uses_the_covariance_of_the_fix(dimensions):
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.prediction import GaussianStatePrediction
    from stonesoup.updater.kalman import KalmanUpdater

    from jodest_client.stonesoup import to_detection

    position, noise = np.arange(1.0, dimensions + 1), np.diag(np.arange(1.0, dimensions + 1)) + 0.5
    detection = to_detection(fix(position_m=position.tolist(), covariance_m2=noise.tolist()), NOW)
    prior = GaussianStatePrediction(np.zeros(2 * dimensions), 4 * np.eye(2 * dimensions), timestamp=NOW)
    updated = KalmanUpdater(None).update(SingleHypothesis(prior, detection))

    gain = 4 * np.linalg.inv(4 * np.eye(dimensions) + noise)
    np.testing.assert_allclose(np.ravel(updated.state_vector)[::2], gain @ position)
    assert detection.metadata["decision"] == "H1u"


def test_a_list_carries_each_target_s_velocity_and_full_covariance():
    from jodest_client.stonesoup import to_detections

    root = np.random.default_rng(0).normal(size=(4, 4))
    covariance = root @ root.T
    common = {"covariance_m2": covariance[:2, :2].tolist(), "state_covariance": covariance.tolist()}
    targets = [
        {
            "decision": decision,
            "estimate": {"position_m": [x, 2], "velocity_m_s": [3, 4], **common},
            "posterior_cost": 1,
            "log_likelihood_ratio": 9,
        }
        for decision, x in (("H1r", 1), ("H1u", 5))
    ]
    result = Result.model_validate(RESULT | targets[0] | {"detections": targets})
    found = {detection.metadata["decision"]: detection for detection in to_detections(result, NOW)}
    for decision, state in ("H1r", [1, 3, 2, 4]), ("H1u", [5, 3, 2, 4]):
        model = found[decision].measurement_model
        np.testing.assert_array_equal(model.matrix() @ state, np.ravel(found[decision].state_vector))
        np.testing.assert_array_equal(model.covar(), covariance)

    accelerating = to_detections(result, NOW, mapping=(0, 3), ndim_state=6).pop().measurement_model
    np.testing.assert_array_equal(accelerating.covar(), covariance[:2, :2])
    assert to_detections(Result.model_validate(RESULT | {"detections": []}), NOW) == set()


def test_only_a_position_becomes_a_detection():
    from jodest_client.stonesoup import to_detection

    assert to_detection(Result.model_validate(RESULT), NOW) is None
    with pytest.raises(InvalidInputError, match="no position"):
        to_detection(fix(tau=3), NOW)


def printed_by(example, folder):
    with live_server(folder, env={"JODEST_CALIBRATION_WORKERS": "0"}) as server:
        command = [sys.executable, "-W", "error", ROOT / "examples" / example]
        return subprocess.check_output(command, env=clean_environment(JODEST_URL=server.url), text=True)


def test_the_example_tracks_better_than_its_fixes(tmp_path):
    printed = printed_by("track_target.py", tmp_path)
    rows = re.findall(r"(\w+): (\d+) positions, RMS error ([\d.]+) m", printed)
    counts, errors = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert min(counts["H1r"], counts["H1u"]) >= 10
    assert errors["track"] < errors["H1r"] < min(15, errors["H1u"])


def test_crossing_targets_are_tracked_better_than_by_peak_picking(tmp_path):
    jodest, peak_picking = np.array(
        re.findall(r"([\d.]+) m for", printed_by("track_crossing.py", tmp_path)), float
    ).reshape(2, 2)
    assert (jodest < peak_picking).all()
