"""The paper's Figure 1, and the readings of the paper that it rests on."""

import csv
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from jodest.calibration import CalibrationRequest, calibrate
from jodest.cli import app
from jodest.core import Cost, InvalidInputError
from jodest.radar.builtin import paper_scene
from jodest.radar.spec import RadarSpec

PUBLISHED = Path(__file__).parents[2] / "docs" / "images" / "figure-1.csv"
FRACTIONS = 1.0, 0.75, 0.5, 0.25
# From an independent implementation, 20,000 trials a row: P(detect), then the error at each fraction.
INDEPENDENT = {
    (2, -20): (0.27, 0.408, 0.315, 0.221, 0.121),
    (2, -10): (0.93, 0.373, 0.245, 0.145, 0.066),
    (2, 0): (0.986, 0.118, 0.021, 0.0068, 0.0027),
    (2, 10): (0.992, 0.012, 0.0030, 0.0018, 0.0008),
    (3, -20): (0.32, 0.397, 0.302, 0.209, 0.112),
    (3, -10): (0.96, 0.274, 0.138, 0.060, 0.023),
    (3, 0): (0.989, 0.030, 0.0017, 0.0008, 0.0003),
    (3, 10): (0.993, 0.0033, 0.0003, 0.0002, 0.0001),
}


def column(path, name):
    with path.open(newline="") as file:
        return {
            (int(row["antennas"]), int(row["snr_db"]), float(row["reliable_fraction"])): float(row[name])
            for row in csv.DictReader(file)
            if row["rule"] == "two_step"
        }


@pytest.mark.parametrize("scene", INDEPENDENT, ids=str)
def test_the_published_table_agrees_with_an_independent_one(scene):
    detection_rate, *expected = INDEPENDENT[scene]
    errors = column(PUBLISHED, "error")
    assert column(PUBLISHED, "detection_rate")[*scene, 1.0] == pytest.approx(detection_rate, rel=0.1)
    for fraction, error in zip(FRACTIONS, expected, strict=True):
        # The independent figures are rounded to four places.
        assert errors[*scene, fraction] == pytest.approx(error, rel=0.25 if error < 0.02 else 0.1, abs=5e-5)


def test_the_published_table_bears_out_the_papers_three_claims():
    errors = column(PUBLISHED, "error")
    for antennas in (2, 3):
        assert errors[antennas, -20, 0.5] > errors[antennas, -20, 1.0] / 2
    assert errors[2, 0, 0.5] < errors[2, 0, 1.0] / 10
    assert errors[3, 0, 0.75] < errors[3, 0, 1.0] / 10


@pytest.mark.acceptance
def test_a_fresh_run_agrees_with_the_published_one(tmp_path):
    options = "--trials", "3000", "--seed", "2", "--workers", "0", "--out", str(tmp_path)
    assert CliRunner().invoke(app, ["reproduce", *options], catch_exceptions=False).exit_code == 0
    # C_o's mean has far less sampling error than the mean of the true errors has.
    fresh, published = (column(path, "claimed") for path in (tmp_path / "figure-1.csv", PUBLISHED))
    misses = [
        np.log(fresh[*scene, part] / published[*scene, part]) for scene in INDEPENDENT for part in FRACTIONS
    ]
    assert np.median(np.abs(misses)) < 0.1
    assert np.max(np.abs(misses)) < 0.7


def test_the_command_prints_a_table_and_writes_both_files(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys.modules["jodest.cli.reproduce"], "ANTENNAS", (2,))
    out = tmp_path / "new folder"
    run = CliRunner().invoke(app, ["reproduce", "--trials", "1000", "--workers", "0", "--out", str(out)])
    errors = column(out / "figure-1.csv", "error")
    assert f"{errors[2, 0, 0.5]:#.3g}" in run.stdout
    assert errors[2, -10, 1.0] == pytest.approx(0.373, rel=4 * 1.3 / np.sqrt(500))
    assert (out / "figure-1.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_that_cannot_be_written_is_refused_before_the_trials(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "figure-1.csv").mkdir()
    with pytest.raises(InvalidInputError, match="Choose another --out"):
        CliRunner().invoke(app, ["reproduce", "--out", str(tmp_path)], catch_exceptions=False)


def test_the_papers_179_grid_points_follow_only_from_the_sum_of_the_two_legs():
    points = np.mgrid[-200:201:10, -200:201:10].reshape(2, -1).T
    outward = np.linalg.norm(points[:, None] - [[1, 0], [2, 0]], axis=2).min(axis=1)
    back = np.linalg.norm(points[:, None] - [[0, 1], [0, 2]], axis=2).min(axis=1)
    assert np.sum(outward + back <= 150) == 179
    assert np.sum(np.hypot(outward, back) <= 150) == 355


def result_for(snr_db, alpha, **changes):
    spec = RadarSpec.model_validate(paper_scene(2, snr_db)["model"] | changes)
    request = CalibrationRequest(alpha=alpha, trials=4000, seed=1)
    return calibrate(partial(spec.build, Cost("squared"), None), request)[0].result


def test_with_time_counted_in_seconds_nothing_is_detectable():
    # E = SNR·T/M with T = 5e-4 in place of 500 is 60 dB weaker; this is the paper's 10 dB.
    result = result_for(10.0 - 60, 0.01)
    assert result.detection_rate.value < 0.01 + 4 * np.sqrt(0.01 / 2000 + 0.01 / 4000)


@pytest.mark.acceptance
@pytest.mark.parametrize("snr_db", [0.0, 10.0])
def test_the_papers_grid_is_worse_than_guessing_the_origin_and_claims_otherwise(snr_db):
    result = result_for(snr_db, 1e-3, grid_step_m=10_000)
    error, claimed = (x.value / 75e3**2 for x in (result.conditional_cost, result.mean_posterior_cost))
    print(f"error {error:.3f}, claimed {claimed:.4f}")
    assert error > 0.5 > 5 * claimed
    assert "cost_understated" in [warning.code for warning in result.warnings]
