"""Calibrations of the paper's 2×2 scene, checked by estimates that share no proposal with them."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import stats

from jodest.calibration import CalibrationRequest, calibrate
from jodest.calibration.null_distribution import joined
from jodest.core import Cost, Trials
from jodest.core.rules import Thresholds, detects, trusts
from jodest.radar.builtin import paper_scene
from jodest.radar.spec import RadarSpec

BATCH = 500


@cache
def scene(radius_m=75_000, snr_db=0.0):
    definition = paper_scene(2, snr_db)["model"]
    definition["region"]["radius_m"] = radius_m
    factory = partial(RadarSpec.model_validate(definition).build, Cost("squared"), None)
    return factory, factory()


def calibrated(where, **fields):
    return calibrate(where[0], CalibrationRequest(seed=1, **fields), model=where[1])


def fresh(model, count, present):
    rng = np.random.default_rng([99, present])
    return joined([model.trials(rng, BATCH, present) for _ in range(count // BATCH)])


def test_each_rule_reaches_its_constraints_on_fresh_trials():
    where, settings = scene(snr_db=-10.0), {"alpha": 0.05, "trials": 4000}
    _, kept = calibrated(where, **settings)
    noise, targets = fresh(where[1], 4000, False), fresh(where[1], 4000, True)
    for rule, beta in [("two_step", 0.4), ("single_step", 0.1), ("single_step", 0.4), ("glrt", None)]:
        thresholds = kept.answer(CalibrationRequest(rule=rule, beta=beta, seed=1, **settings)).thresholds()
        false_alarms, reliable = detects(rule, noise, thresholds).mean(), trusts(rule, targets, thresholds)
        assert false_alarms < 0.05 + 4 * np.sqrt(2 * 0.05 / 4000)
        assert thresholds.log_gamma is None or false_alarms > 0.05 - 4 * np.sqrt(2 * 0.05 / 4000)
        if beta:
            assert reliable.mean() == pytest.approx(1 - beta, abs=4 * np.sqrt(2 * beta * (1 - beta) / 4000))
        if rule == "single_step":
            by_ratio = np.argsort(-targets.log_likelihood_ratio)[: reliable.sum()]
            assert targets.loss[reliable].mean() < targets.loss[by_ratio].mean()


def rate_by_another_proposal(model, proposal, count, thresholds):
    """P₀(A) = E[1_A / L(X)] under `proposal`'s H1, where L is that model's own likelihood ratio."""
    rng, terms = np.random.default_rng(99), []
    for _ in range(count // BATCH):
        frames = proposal.simulate(rng, BATCH, True).data
        own = proposal.evidence(frames)
        detected = detects(
            "two_step", Trials.of(own if model is proposal else model.evidence(frames)), thresholds
        )
        terms.append(np.exp(-own.log_likelihood_ratio) * detected)
    return np.mean(terms), np.std(terms) / np.sqrt(count)


@pytest.mark.acceptance
@pytest.mark.parametrize(
    ("radius_m", "log_gamma", "proposal_snr_db", "count"),
    # False alarms look like weak targets on the smaller disc, and like real ones on the larger's rim.
    [(55_000, -0.4, 10 * np.log10(6 / 250), 30_000), (75_000, 6.5, 0.0, 300_000)],
)
def test_one_false_alarm_in_a_million(radius_m, log_gamma, proposal_snr_db, count):
    calibration, _ = calibrated(scene(radius_m), alpha=1e-6, reliable_fraction=0.5)
    thresholds = calibration.thresholds()
    assert calibration.result.sampling == "importance"
    assert thresholds.log_gamma == pytest.approx(log_gamma, abs=0.2)
    models = scene(radius_m)[1], scene(radius_m, proposal_snr_db)[1]
    rate, error = rate_by_another_proposal(*models, count, Thresholds(thresholds.log_gamma, None))
    print(f"log γ {thresholds.log_gamma:.2f}, false-alarm rate {rate:.3g} ± {error:.2g}")
    assert error < 0.07e-6
    assert rate == pytest.approx(1e-6, rel=0.2)


@pytest.mark.acceptance
@pytest.mark.parametrize("radius_m", [55_000, 75_000])
def test_importance_sampling_agrees_with_plain_monte_carlo(radius_m):
    count = 600_000
    noise = fresh(scene(radius_m)[1], count, False)

    def false_alarms(**fields):
        calibration, _ = calibrated(scene(radius_m), alpha=1e-4, trials=10_000, precision=0.15, **fields)
        found = detects(calibration.rule, noise, calibration.thresholds()).sum()
        print(f"{fields}: {found} false alarms in {count}")
        assert calibration.result.sampling == "importance"
        return found, calibration.result

    low, high = stats.poisson.interval(0.999, 1e-4 * count)
    assert low <= false_alarms(rule="two_step")[0] <= high
    assert low <= false_alarms(rule="glrt")[0] <= high

    # Theorem 1: either all of α is spent, or γ = 0 and a cost under λ is by itself rarer than α.
    for fraction in 0.5, 0.7, 0.9:
        found, result = false_alarms(rule="single_step", reliable_fraction=fraction)
        assert not result.warnings
        assert found <= high
        assert result.thresholds.log_gamma is None or found >= low
        assert fraction < 0.9 or found >= low


def test_recorded_frames_hold_alpha_in_noise_that_the_definition_understates():
    factory, model = scene()
    frames = 1.3 * model.simulate(np.random.default_rng(0), 3000, False).data
    recorded = partial(factory.func, factory.args[0], frames[:1500])
    where = recorded, recorded()
    calibration, _ = calibrated(where, alpha=0.1, null="recorded", trials=200)
    rate = detects("two_step", where[1].evidence(frames[1500:]), calibration.thresholds()).mean()
    assert rate == pytest.approx(0.1, abs=4 * 0.3 * np.sqrt(1 / calibration.result.trials.h0 + 1 / 1500))
    simulated, _ = calibrated(where, alpha=0.1, trials=200)
    assert detects("two_step", where[1].evidence(frames[1500:]), simulated.thresholds()).mean() > 0.3
