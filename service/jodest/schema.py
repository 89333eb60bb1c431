"""Bases of the documents that users write."""

from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from jodest.core import Array, Cost, CostKind, Model


class Document(BaseModel):
    """Immutable, and strict about names, so that a typo is never a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class ModelSpec(Document):
    """The `model` of a detector's definition. A subclass declares `kind: Literal["its_name"]`."""

    costs: ClassVar[tuple[CostKind, ...]] = ("squared",)
    """The costs that the model supports; the first is its default."""
    takes_background: ClassVar[bool] = False
    estimate_schema: ClassVar[type[BaseModel] | None] = None
    """Documents `Finding.estimate` in the OpenAPI specification."""

    @abstractmethod
    def build(self, cost: Cost, background: Array | None) -> Model:
        """Precomputes the model. `background` is a batch of the user's target-free observations."""

    def preview(self) -> dict[str, Any]:
        """What the definition implies, as JSON, worked out quickly and without building the model."""
        return {}
