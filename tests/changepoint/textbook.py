"""log L(X|τ) for one τ at a time, from whole densities and with no running sums."""

import numpy as np
from scipy import linalg, special, stats

EFFECT_VARIANCE = 4.0


def log_ratio(case, x, tau):
    before = case.get("before", {})
    if "after" in case:
        old, new = (_density(case["family"], law) for law in (before, before | case["after"]))
        return (new(x) - new(x[:tau])) - (old(x) - old(x[:tau]))
    if case["family"] == "gaussian_mean":
        return _mean_evidence(x, before, np.arange(len(x)) >= tau) - _mean_evidence(
            x, before, np.zeros(len(x))
        )
    evidence, law = _segment_evidence(case, x)
    if law:
        return evidence(x[tau:]) - _density(case["family"], law)(x[tau:])
    return evidence(x[:tau]) + evidence(x[tau:]) - evidence(x)


def _density(family, law):
    if family == "gaussian_ar":
        return lambda x: _autoregression(x, law) if len(x) else 0.0
    if family == "poisson":
        return lambda x: stats.poisson.logpmf(x, law["rate"]).sum()
    if family == "bernoulli":
        return lambda x: stats.bernoulli.logpmf(x, law["probability"]).sum()
    if family == "exponential":
        return lambda x: stats.expon.logpdf(x, scale=1 / law["rate"]).sum()
    return lambda x: stats.norm.logpdf(x, law["mean"], law["std"]).sum()


def _autoregression(x, law):
    spectrum = law["std"] ** 2 / np.abs(np.fft.rfft(np.r_[1, -np.array(law["coefficients"])], 2048)) ** 2
    covariance = linalg.toeplitz(np.fft.irfft(spectrum)[: len(x)])
    return stats.multivariate_normal.logpdf(x - law["mean"], cov=covariance)


def _mean_evidence(x, before, step):
    """Generalised least squares: a flat prior on an unknown level, and Jeffreys' on an unknown covariance."""
    x = x.reshape(len(x), -1) - np.array(before.get("mean", 0.0))
    n, d = x.shape
    covariance = np.eye(n) + EFFECT_VARIANCE * np.outer(step, step)
    precision, volume = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    if "mean" not in before:
        pull = precision.sum(axis=0)
        precision, volume, n = (
            precision - np.outer(pull, pull) / pull.sum(),
            volume + np.log(pull.sum()),
            n - 1,
        )
    scatter = x.T @ precision @ x
    fit = np.trace(scatter) / before["std"] ** 2 if "std" in before else n * np.linalg.slogdet(scatter)[1]
    return -(d * volume + fit) / 2


def _segment_evidence(case, x):
    """The marginal density of one segment, and the law before the change if that is known."""
    family, before = case["family"], case.get("before", {})
    if family == "poisson":
        prior = case.get("rate_prior", {})
        mean = prior.get("mean") or before.get("rate") or x.mean()
        shape = prior.get("shape") or max(1, mean / EFFECT_VARIANCE)
        return lambda y: _gamma(shape, shape / mean, y.sum(), len(y)) - special.gammaln(y + 1).sum(), before
    if family == "exponential":
        return lambda y: _gamma(1, 1 / before["rate"] if before else x.mean(), len(y), y.sum()), before
    if family == "bernoulli":
        p = before.get("probability") or x.mean()
        a, b = np.array([p, 1 - p]) / (2 * p * (1 - p))
        return lambda y: special.betaln(a + y.sum(), b + (1 - y).sum()) - special.betaln(a, b), before

    mean = before.get("mean", x.mean())
    variance = before["std"] ** 2 if "std" in before else np.mean((x - mean) ** 2)
    shared = EFFECT_VARIANCE * (family == "gaussian_mean_variance")

    def student(y):
        return stats.multivariate_t.logpdf(
            y - mean, np.zeros(len(y)), variance * (np.eye(len(y)) + shared), 2
        )

    return student, {"mean": mean} | before if "std" in before else {}


def _gamma(shape, rate, events, exposure):
    """log ∫ λ^events · e^(−λ·exposure) Gamma(λ; shape, rate) dλ."""
    prior = shape * np.log(rate) - special.gammaln(shape)
    return prior + special.gammaln(shape + events) - (shape + events) * np.log(rate + exposure)


def expected_loss(cost, estimate, support, posterior):
    distance = np.abs(estimate - support)
    losses = {"squared": distance**2, "absolute": distance}.get(cost.kind, distance > cost.tolerance)
    return losses @ posterior


def least_expected_loss(cost, support, posterior):
    candidates = [support @ posterior] if cost.kind == "squared" else support
    return min(expected_loss(cost, candidate, support, posterior) for candidate in candidates)
