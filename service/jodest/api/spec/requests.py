"""Request bodies. Those that carry data are only described here: `jodest.io` reads them, faster."""

from typing import Literal

from pydantic import Field

from jodest.io.types import Label
from jodest.schema import Document


class SimulationRequest(Document):
    hypothesis: Literal["H0", "H1"] = "H1"
    """`H1` has a target or a change, drawn from the prior; `H0` has none."""
    seed: int | None = Field(None, ge=0, lt=2**63, strict=True)
    """The same request with the same seed draws the same data. Left out, one is drawn and reported."""
    count: int | None = Field(None, ge=1, strict=True)
    """Draws a batch of this many."""
    length: int | None = Field(None, ge=1, strict=True)
    """Of a series, where the detector takes any length."""
    truth_only: bool = Field(False, strict=True)
    """Leaves the data out. With the seed of a batch fetched as .npy, it gives that batch's truth."""


class Activation(Document):
    id: str = Field(min_length=1, max_length=64)
    """A calibration of this detector that succeeded."""


class _Labelled(Document):
    frame_id: Label = None
    """Your name for it, echoed unchanged."""
    frame_time: Label = None
    """Its time in any spelling, echoed unchanged. Send more than 15 digits as a whole number or as text."""


class Frame(_Labelled):
    """One frame of a radar's receivers."""

    iq: list[list[tuple[float, float]]]
    """`[receiver][sample][re, im]`."""


class Series(_Labelled):
    values: list[float | bool | None] | list[list[float | bool | None]]
    """In time order, with `null` for a gap; a list at each time where there are several dimensions."""
    timestamps: list[Label] | None = None
    """One for each value. The estimate quotes those on either side of the change."""


class Batch(Document):
    items: list[Frame] | list[Series]
    """Series may differ in length."""
