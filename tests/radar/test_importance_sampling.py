"""Importance sampling against plain Monte Carlo, where both can reach."""

import numpy as np
import pytest

from tests.radar.scenes import CHIRPS, PAPER, TONES, WIDEBAND, box, build, disc

CUT = {"frame_start_s": 25.3, "frame_samples": 24}


def weighted_rate(model, rng, alpha, threshold, count):
    parts = [model.tail_trials(rng, 1000, alpha) for _ in range(count // 1000)]
    hits = np.concatenate(
        [np.exp(part.log_weight) * (part.log_likelihood_ratio > threshold) for part in parts]
    )
    return hits.mean(), hits.std() / np.sqrt(count)


def assert_agrees_with_plain_trials(model, alpha, plain_count, weighted_count):
    rng = np.random.default_rng(0)
    plain = np.concatenate(
        [model.trials(rng, 500, False).log_likelihood_ratio for _ in range(plain_count // 500)]
    )
    rate, error = weighted_rate(model, rng, alpha, np.quantile(plain, 1 - alpha), weighted_count)
    assert error < 0.2 * alpha
    assert abs(rate - alpha) <= 3.5 * np.sqrt(error**2 + alpha / plain_count)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        CUT,
        {"noise_power": "estimate", "cancel_direct_path": True},
        {"snr_db": [-10, 5], "path_loss_exponent": 0.4},
    ],
    ids=str,
)
def test_small_scenes(changes):
    assert_agrees_with_plain_trials(build(TONES | changes), 0.02, 10_000, 3000)


@pytest.mark.acceptance
@pytest.mark.parametrize(
    "definition",
    [
        CHIRPS | CUT,
        CHIRPS | {"grid_step_m": 1.0, "noise_power": [1.0, 9.0, 0.1]},
        WIDEBAND | {"region": box([-1000, -1000], [1000, 1000]), "noise_power": "estimate"},
    ],
    ids=["search", "grid", "wideband"],
)
def test_other_integrators(definition):
    assert_agrees_with_plain_trials(build(definition), 0.03, 4000, 3000)


@pytest.mark.parametrize(("radius_m", "log_gamma"), [(55_000, -0.4), (75_000, 6.5)])
def test_independent_thresholds_for_one_in_a_million(radius_m, log_gamma):
    model = build(PAPER, region=disc([0, 0], radius_m))
    rate, error = weighted_rate(model, np.random.default_rng(1), 1e-6, log_gamma, 8000)
    # Those thresholds are good to 0.1, which moves the rate by 10%.
    assert rate == pytest.approx(1e-6, abs=1e-7 + 3 * error)
    assert error < 0.07 * rate
