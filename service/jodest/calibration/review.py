"""What a careful reader would check in a result: reasons to refuse it, and reasons to warn."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jodest.calibration.request import CalibrationRequest
from jodest.calibration.result import CalibrationWarning, Performance, Sampling
from jodest.calibration.samples import StratumTrials
from jodest.core import UnreachableError
from jodest.core.rules import Thresholds, detects

_SIGMAS = 4.0
_ROUGH_PRECISION = 0.3
_COST_TOLERANCE = 1.25


def confirm_alpha(
    stratum: StratumTrials, request: CalibrationRequest, sampling: Sampling, thresholds: Thresholds
) -> None:
    """Refuses thresholds that other trials contradict. Plain simulated trials cannot, but by chance."""
    if sampling == "plain":
        return
    alpha = request.alpha
    own_error = alpha * stratum.setting.precision(request.rule, thresholds.lambda_, alpha) / 2
    for null in (*stratum.held_out.nulls, *stratum.plain):
        rate, error = null.rate(detects(request.rule, null.trials, thresholds))
        if rate - alpha <= _SIGMAS * math.hypot(error, own_error):
            continue
        start = f"α = {alpha:g} cannot be certified: the threshold gives a false-alarm rate of {rate:.2g} on"
        if sampling == "recorded":
            raise UnreachableError(
                f"{start} the last third of the recorded frames. Their noise changes over time, or some "
                "hold a target. Record again in steady conditions."
            )
        raise UnreachableError(
            f"{start} other trials, so importance sampling misses some false alarms. "
            'Use `"sampling": "plain"`, with an `alpha` that plain trials can reach.'
        )


def warnings(
    request: CalibrationRequest,
    sampling: Sampling,
    strata: Sequence[Performance],
    trials: Sequence[StratumTrials],
) -> Iterator[CalibrationWarning]:
    def where(test: Callable[[Performance], bool]) -> str | None:
        sizes = [stratum.size for stratum in strata if test(stratum)]
        if len(sizes) in (0, len(strata)):
            return "" if sizes else None
        return f" at size{'s' * (len(sizes) > 1)} {', '.join(map(str, sizes))}"

    precision = max(stratum.precision for stratum in strata)
    if precision > _ROUGH_PRECISION:
        mend = "Upload more recorded frames" if sampling == "recorded" else "Ask for more `trials`"
        yield CalibrationWarning(
            code="rough_threshold",
            message=f"The true false-alarm rate may differ from α by {precision:.0%}. {mend} to narrow that.",
        )
    if (place := where(_understates_error)) is not None:
        yield CalibrationWarning(
            code="cost_understated",
            message=f"The real error is well above the posterior cost{place}, so H1r promises too much. The "
            "model's posterior is approximate, or a fixed grid is too coarse; see `cost_ratio`.",
        )
    if (place := where(lambda stratum: stratum.detection_rate.value < 2 * request.alpha)) is not None:
        yield CalibrationWarning(
            code="no_power",
            message=f"The rule detects little more than it would by chance{place}. Raise α or the signal's "
            "strength, or loosen the second constraint.",
        )
    elif (place := where(lambda stratum: stratum.reliable_rate.value == 0)) is not None:
        yield CalibrationWarning(
            code="nothing_reliable",
            message=f"No held-out trial was H1r{place}. Check that `max_cost` is in the cost's own units, "
            "which for a squared cost are squared; `trade_off` shows the λ that can be met.",
        )
    if any(_is_floored(request, *pair) for pair in zip(strata, trials, strict=True)):
        yield CalibrationWarning(
            code="alpha_not_spent",
            message="The false-alarm rate is below α, since importance sampling cannot certify a lower γ for "
            "this λ. The second constraint is still met.",
        )
    if sampling == "recorded":
        yield CalibrationWarning(
            code="simulated_targets",
            message="Only the false-alarm rate comes from the recorded frames. The other figures are for "
            "simulated targets in simulated noise.",
        )


def _is_floored(request: CalibrationRequest, stratum: Performance, trials: StratumTrials) -> bool:
    log_gamma, lambda_ = stratum.thresholds.log_gamma, stratum.thresholds.lambda_
    floors = (null.floors(request.rule, lambda_, np.array([request.alpha])) for null in trials.setting.nulls)
    return any(floor[0] == log_gamma for floor in floors)


def _understates_error(stratum: Performance) -> bool:
    ratio = stratum.cost_ratio
    # Twice the interval's reach, since one of many sizes would often stray by chance.
    return ratio is not None and 2 * ratio.low - ratio.value > _COST_TOLERANCE
