"""What the library returns. The names are the client's, so a program moves to a server by one line."""

import html
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict, Field

from jodest.core import Array, JodestError
from jodest.core.rules import Decision
from jodest.io import Label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Grey, green and amber, each legible on a light and on a dark page.
_COLOURS = {"H0": "#78808a", "H1r": "#1f9254", "H1u": "#c77700"}


class _Record(BaseModel):
    model_config = ConfigDict(
        extra="allow", frozen=True, validate_by_name=True, serialize_by_alias=True, defer_build=True
    )


class Estimate(_Record):
    """θ̂, or a simulation's true θ. What does not apply is None, and a plug-in's own keys are attributes."""

    # A target.
    position_m: list[float] | None = None
    covariance_m2: list[list[float]] | None = None
    velocity_m_s: list[float] | None = None
    state_covariance: list[list[float]] | None = None
    range_rates_m_s: list[float] | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    height_m: float | None = None
    # A change.
    tau: int | float | None = None
    change: str | None = None
    credible_interval: tuple[int, int] | None = None
    credible_timestamps: list[Label] | None = None
    first_changed_index: int | None = None
    first_changed_timestamp: Label = None
    last_unchanged_index: int | None = None
    last_unchanged_timestamp: Label = None
    before: dict[str, Any] | None = None
    after: dict[str, Any] | None = None
    segments: list[dict[str, Any]] | None = None

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        return (pair for pair in super().__repr_args__() if pair[1] is not None)


class ResultWarning(_Record):
    """A way in which the data or the definition contradict the model."""

    code: str
    message: str


class Thresholds(_Record):
    """log γ, the least evidence for a detection, and λ, the largest posterior cost that is H1r."""

    log_gamma: float | None = None
    lambda_: float | None = Field(None, alias="lambda")


class _Decided(_Record):
    decision: Decision

    @property
    def detected(self) -> bool:
        """True for H1r and H1u."""
        return self.decision != "H0"

    @property
    def reliable(self) -> bool:
        """True for H1r: the estimate's posterior cost is within the calibration's limit."""
        return self.decision == "H1r"


class Detection(_Decided):
    """One target or change of a list, with its figures given all the others."""

    estimate: Estimate
    posterior_cost: float
    log_likelihood_ratio: float


class Result(_Decided):
    """A detector's answer for one frame or series. `model_dump()` gives it as plain data.

    `estimate` and its `posterior_cost` C_o are None under H0. `detections` is None unless `max_detections`
    was given, and `posterior` is None unless it was asked for.
    """

    # A slot, so that the data behind the picture stay out of comparisons, copies and pickles.
    __slots__ = ("_draw",)

    estimate: Estimate | None
    posterior_cost: float | None
    log_likelihood_ratio: float
    p_value: float | None
    p_value_is_bound: bool = False
    thresholds: Thresholds
    detector: str
    calibration_id: str
    warnings: list[ResultWarning]
    detections: list[Detection] | None = None
    frame_id: Label = None
    frame_time: Label = None
    posterior: dict[str, Any] | None = Field(None, repr=False)
    verdict: str = Field(alias="summary", repr=False)

    @classmethod
    def of(cls, reply: dict[str, Any], draw: Callable[[], "Figure"]) -> Self:
        """From the reply that the service would send, and the function that draws it."""
        result = cls.model_validate(reply)
        object.__setattr__(result, "_draw", draw)
        return result

    def summary(self) -> str:
        """The verdict in plain words, with a line for each warning."""
        return self.verdict + "".join(f"\nWarning: {warning.message}" for warning in self.warnings)

    def plot(self) -> "Figure":
        """A matplotlib figure of the data, the posterior and every detection. It needs the `plot` extra."""
        draw: Callable[[], Figure] | None = getattr(self, "_draw", None)
        if draw is None:
            raise JodestError("A copied or unpickled result no longer has its data. Detect again to plot it.")
        return draw()

    def _repr_html_(self) -> str:
        headline, *reasons = map(html.escape, self.verdict.split("\n"))
        lines = [f"<strong>{headline}</strong>", *reasons]
        lines += [f"<em>Warning:</em> {html.escape(warning.message)}" for warning in self.warnings]
        p_value = f"p {'≤' if self.p_value_is_bound else '='} {self.p_value:.2g}"
        figures = f"{self.detector} · {self.decision} · log L = {self.log_likelihood_ratio:.4g} · {p_value}"
        lines.append(f"<small>{html.escape(figures)}</small>")
        style = f"border-left: 4px solid {_COLOURS[self.decision]}; padding: 0.3em 0.8em; line-height: 1.5"
        return f'<div style="{style}">{"<br>".join(lines)}</div>'


@dataclass(frozen=True, slots=True)
class Simulation:
    """Data drawn from a detector's own model, with the truth behind them."""

    data: Array
    truths: list[Any]
    """An `Estimate` for each observation, or for each target or change where their number was given.
    With both that number and `count`, a list of them for each observation."""
    seed: int

    @property
    def truth(self) -> Any:
        """The first of `truths`; None where nothing was drawn."""
        return next(iter(self.truths), None)
