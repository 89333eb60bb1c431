"""Data that contradict a family draw a warning that names the mend; data that fit it seldom do."""

import numpy as np
import pytest

from tests.changepoint.cases import EXACT, after, autoregression, build, each, examine, margin

N = 300
SPIKE = 15.0 * (np.arange(N) == 100)
MEAN, VARIANCE, POISSON = EXACT["mean"], EXACT["variance"], EXACT["poisson"]


@pytest.mark.parametrize(
    ("case", "make", "code", "mend"),
    [
        (MEAN, lambda rng: autoregression(rng, 0.5, N), "autocorrelation", "`series`"),
        (MEAN, lambda rng: rng.normal(SPIKE), "outliers", "`series`"),
        (MEAN, lambda rng: rng.normal(15 * after(N, N - 1)), "outliers", "`series`"),
        (
            MEAN,
            lambda rng: rng.normal(2 * after(N, 100) + 2 * after(N, 200)),
            "multiple_changes",
            "max_detections",
        ),
        (
            MEAN,
            lambda rng: rng.normal(5 * after(N, 150), 1 + 2 * after(N, 150)),
            "unequal_spread",
            "`variance-",
        ),
        (VARIANCE, lambda rng: rng.standard_t(2, N), "outliers", "`series`"),
        (VARIANCE, lambda rng: rng.normal(3 * after(N, 60)), "level_change", "`mean-shift`"),
        (POISSON, lambda rng: rng.negative_binomial(2, 0.2, N), "overdispersion", "`series`"),
        (POISSON, lambda rng: rng.poisson(3 + 4 * SPIKE), "overdispersion", "`series`"),
        (
            POISSON,
            lambda rng: rng.poisson(9 + 8 * after(N, 99) - 8 * after(N, 199)),
            "multiple_changes",
            "max_detections",
        ),
        (EXACT["exponential"], lambda rng: rng.gamma(0.3, 1, N), "overdispersion", "`series`"),
        (EXACT["mean, both known"], lambda rng: rng.normal(0, 3, N), "law_mismatch", "Correct it"),
        (EXACT["autoregression"], lambda rng: rng.normal(0, 9, N), "law_mismatch", "Correct it"),
    ],
)
def test_a_contradiction_is_named(case, make, code, mend):
    model, rng = build(**case), np.random.default_rng(0)
    for _ in range(5):
        assert mend in {warning.code: warning.message for warning in examine(model, make(rng)).warnings}[code]


@each(EXACT)
def test_data_from_the_model_seldom_draw_a_warning(case):
    model, rng = build(**case), np.random.default_rng(1)
    batches = [model.at_length(n).simulate(rng, 40, h).data for n in (20, 200, 1000) for h in (False, True)]
    assert np.mean([bool(examine(model, x).warnings) for batch in batches for x in batch]) < 0.02 + margin(
        0.02, 240
    )


@pytest.mark.parametrize("rate", [0.05, 0.3])
def test_one_event_among_zeros_is_no_further_change(rate):
    model, rows = build(**POISSON), np.random.default_rng(2).poisson(rate, (400, 100))
    assert np.mean([bool(examine(model, x).warnings) for x in rows]) < 0.02 + margin(0.02, 400)
