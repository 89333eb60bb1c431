"""When importance sampling stops. Its error falls as 1/√n."""

import math

from jodest.calibration.intervals import Z, rounded_up
from jodest.calibration.plan import AIMED_PRECISION, Plan, required_precision
from jodest.calibration.request import CalibrationRequest
from jodest.core import UnreachableError

_SPARE = 1.2
_MOST_GROWTH = 3.0


def trials_needed(request: CalibrationRequest, drawn: int, reached: float) -> float:
    """How many it would take in all, if `drawn` trials have `reached` that precision."""
    return drawn * min(reached / required_precision(request), 1e6) ** 2


def next_round(request: CalibrationRequest, plan: Plan, drawn: int, reached: float) -> int:
    """How many trials to have after the next round; no more than `drawn` if there is to be none."""
    if reached <= required_precision(request):
        if request.trials or request.precision or reached <= AIMED_PRECISION:
            return drawn
        return _towards(drawn * (reached / AIMED_PRECISION) ** 2, drawn, plan.affordable)
    needed = trials_needed(request, drawn, reached)
    # An early estimate of the error is itself rough, so only a hopeless one ends the run early.
    if drawn >= plan.most or (drawn >= 20_000 and needed > 100 * plan.most):
        raise UnreachableError(_uncertified(request, drawn, reached))
    return _towards(needed, drawn, plan.most)


def _towards(needed: float, drawn: int, limit: int) -> int:
    return math.ceil(min(_SPARE * needed, _MOST_GROWTH * drawn, limit))


def _uncertified(request: CalibrationRequest, drawn: int, reached: float) -> str:
    state = "none is near its threshold"
    if reached <= Z:
        needed = rounded_up(trials_needed(request, drawn, reached))
        state = f"its rate is known only to {reached:.0%}, and about {needed:,.0f} trials would be needed"
    mend = "Ask for a larger `alpha`" + (" or a looser `precision`" if reached <= Z else "")
    if request.trials and request.precision is None:
        mend = "Leave `trials` out"
    elif request.sampling == "importance":
        mend += ", or leave `sampling` out"
    start = f"α = {request.alpha:g} cannot be certified: after {drawn:,} importance-sampled trials"
    return f"{start}, {state}. {mend}."
