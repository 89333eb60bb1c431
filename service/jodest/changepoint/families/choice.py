"""The family that a definition names."""

from jodest.changepoint.families.autoregressive import KnownAutoregressions
from jodest.changepoint.families.base import Family
from jodest.changepoint.families.bernoulli import Bernoulli
from jodest.changepoint.families.exponential import Exponential
from jodest.changepoint.families.gaussian import KnownGaussians
from jodest.changepoint.families.gaussian_mean import GaussianMean
from jodest.changepoint.families.gaussian_spread import GaussianSpread
from jodest.changepoint.families.poisson import Poisson
from jodest.changepoint.robust.family import Robust
from jodest.changepoint.spec import ChangepointSpec


def family_of(spec: ChangepointSpec) -> Family:
    before, after = spec.laws()
    match spec.family:
        case "robust":
            return Robust()
        case "poisson":
            return Poisson(before.rate, after.rate if after else None, prior=spec.rate_prior)
        case "exponential":
            return Exponential(before.rate, after.rate if after else None)
        case "bernoulli":
            return Bernoulli(before.probability, after.probability if after else None)
        case "gaussian_ar" if after:
            return KnownAutoregressions(before, after, spec.fixed_length)
        case _ if after:
            return KnownGaussians(spec.family, before, after, spec.width)
        case "gaussian_mean":
            return GaussianMean(before, spec.width)
        case _:
            return GaussianSpread(spec.family, before)
