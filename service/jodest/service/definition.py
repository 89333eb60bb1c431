"""A detector's name and definition, as users write them."""

import functools
import operator
import re
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, create_model, model_validator

from jodest.changepoint.spec import ChangepointSpec
from jodest.core import Cost, CostKind, InvalidInputError
from jodest.faults import Faults
from jodest.radar.spec import RadarSpec
from jodest.registry import model_kinds, register_model
from jodest.schema import Document, ModelSpec

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
_NAME = re.compile(NAME_PATTERN)

register_model(RadarSpec)
register_model(ChangepointSpec)


class CostSpec(Document):
    """What an error in the estimate costs. It decides the estimate, and the units of `posterior_cost`."""

    kind: CostKind
    """`squared` for radar. For changepoints also `zero_one` (their default), `window` or `absolute`."""
    tolerance: int | None = Field(None, ge=0, le=10**9, strict=True)
    """Only for `window`: an estimate this many samples from the truth, or fewer, costs nothing."""

    @model_validator(mode="after")
    def _tolerance_goes_with_window(self) -> Self:
        if self.kind == "window" and self.tolerance is None:
            raise ValueError("the cost `window` needs a `tolerance`, in samples")
        if self.kind != "window" and self.tolerance is not None:
            raise ValueError(f"the cost `{self.kind}` takes no `tolerance`; leave it out, or use `window`")
        return self


class Definition(Document):
    """A model of the data, and the cost of an error in its estimate."""

    model: ModelSpec
    cost: CostSpec | None = None
    """Left out, it is the model's default."""

    @model_validator(mode="before")
    @classmethod
    def _is_not_a_bare_model(cls, document: Any) -> Any:
        if isinstance(document, dict) and "kind" in document and "model" not in document:
            raise ValueError('This is a model alone. Wrap it in {"model": ...}')
        return document

    @model_validator(mode="after")
    def _model_supports_cost(self) -> Self:
        if self.cost and self.cost.kind not in self.model.costs:
            supported = " or ".join(f"`{kind}`" for kind in self.model.costs)
            raise ValueError(f"this model's `cost.kind` must be {supported}, not `{self.cost.kind}`")
        return self

    def chosen_cost(self) -> Cost:
        if self.cost is None:
            return Cost(self.model.costs[0])
        return Cost(self.cost.kind, self.cost.tolerance or 0)

    def document(self) -> dict[str, Any]:
        """As JSON with every default spelled out, so that it means the same to any later release."""
        model = self.model.model_dump(mode="json", by_alias=True, exclude_none=True)
        if type(self.model).model_validate(model) != self.model:  # A null that is not the field's default.
            model = self.model.model_dump(mode="json", by_alias=True)
        cost = self.chosen_cost()
        tolerance = {"tolerance": cost.tolerance} if cost.kind == "window" else {}
        return {"model": model, "cost": {"kind": cost.kind, **tolerance}}


def definition_type() -> type[Definition]:
    """`Definition`, with `model` narrowed to the kinds registered so far."""
    return _definition_type(tuple(model_kinds().values()))


@functools.cache
def _definition_type(specs: tuple[type[ModelSpec], ...]) -> type[Definition]:
    union: Any = functools.reduce(operator.or_, specs)
    model: Any = Annotated[union, Field(discriminator="kind")]
    return create_model("Definition", __base__=Definition, __doc__=Definition.__doc__, model=model)


def parse_definition(document: Any) -> Definition:
    try:
        return definition_type().model_validate(document)
    except ValidationError as error:
        raise InvalidInputError(f"The definition is not valid. {Faults.of(error, document)}") from None


def is_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def check_name(name: str) -> None:
    if not is_name(name):
        raise InvalidInputError(
            f"{name[:80]!r} cannot name a detector. Use 1 to 64 letters, digits, dots, dashes or "
            "underscores, starting with a letter or a digit."
        )
