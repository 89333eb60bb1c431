"""A detector's name and definition, and the hash that ties a calibration to the definition."""

import contextlib
import copy
import functools
import hashlib
import json
import math
import operator
import re
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, create_model, model_validator

from jodest.calibration import ModelFactory
from jodest.changepoint.spec import ChangepointSpec
from jodest.core import Array, Cost, CostKind, InvalidInputError, LimitError, Model, Observation
from jodest.core.rules import Query, Thresholds
from jodest.radar.spec import RadarSpec
from jodest.registry import model_kinds, register_model
from jodest.schema import Document, ModelSpec
from jodest.validation import validated

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
_NAME = re.compile(NAME_PATTERN)
# Beyond this many values, a frame takes longer to simulate than its kernels take to compile.
_LARGEST_WARM_UP = 2**22

# A typical test, so that what a model runs only after a detection is compiled too.
_WARM_UP_QUERY = Query("two_step", 0.01, lambda _: Thresholds(3.0, None), lambda _: 0.01)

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

    _stored: dict[str, Any] | None = PrivateAttr(None)
    _background: Array | None = PrivateAttr(None)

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

    @property
    def kind(self) -> str:
        """The model's `kind`."""
        return str(vars(self.model)["kind"])

    @property
    def background(self) -> Array | None:
        """The user's target-free frames."""
        return self._background

    @functools.cached_property
    def hash(self) -> str:
        """Of all that decides the statistic: the document and the background."""
        return definition_hash(self.document(), self._background)

    @property
    def factory(self) -> ModelFactory:
        """Builds the model, here or in another process."""
        return functools.partial(self.model.build, self.chosen_cost(), self._background)

    def build(self, *, warm: bool = False) -> Model:
        """The model. `warm` also runs its kernels once, so that no request waits for the compiler."""
        try:
            model = self.factory()
            if warm:
                _warm(model)
        except MemoryError:
            raise LimitError("There is not enough memory for this definition. Make it smaller.") from None
        return model

    def check_takes_background(self) -> None:
        """Refuses a background for a model that has no use for one."""
        if not self.model.takes_background:
            raise InvalidInputError(f"A {self.kind} model takes no background frames.")

    def with_background(self, frames: Array | None) -> "Definition":
        """The same definition with these target-free frames, or with none."""
        if frames is not None:
            self.check_takes_background()
            if frames.ndim < 2 or not frames.size or frames.dtype.kind not in "iufc":
                raise InvalidInputError("A background is one or more target-free frames of numbers.")
            frames = np.ascontiguousarray(frames, frames.dtype.newbyteorder("<"))
        other = type(self).model_construct(model=self.model, cost=self.cost)
        other._stored, other._background = self._stored, frames
        return other

    def chosen_cost(self) -> Cost:
        """The stated cost, or else the model's default."""
        if self.cost is None:
            return Cost(self.model.costs[0])
        return Cost(self.cost.kind, self.cost.tolerance or 0)

    def document(self) -> dict[str, Any]:
        """As JSON with every default spelled out, so that it means the same to any later release."""
        if self._stored is not None:
            return copy.deepcopy(self._stored)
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
    """Checks a definition that a user wrote."""
    return validated(definition_type(), document, "The definition is not valid. ")


def stored_definition(document: Any, background: Array | None) -> Definition:
    """Keeps the document as it was stored, so that a release that adds a field keeps its calibrations."""
    definition = parse_definition(document)
    definition._stored = document
    return definition.with_background(background)


def read_definition(file: Path) -> Definition:
    """The definition in a JSON file."""
    content = read_file(file)
    if content.startswith(b"PK"):
        raise InvalidInputError(f"{file} is an export file, not a definition. Open it with `jodest.load`.")
    try:
        document = json.loads(content)  # From bytes it takes UTF-8, -16 and -32, with or without a mark.
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"{file} is not valid JSON: {error}.") from None
    return parse_definition(document)


def read_file(file: Path) -> bytes:
    """The file's bytes, or an error that names it."""
    try:
        return file.read_bytes()
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"Cannot read {file}: {getattr(error, 'strerror', error)}.") from None


def definition_hash(document: dict[str, Any], background: Array | None) -> str:
    """SHA-256 of the document in canonical JSON, then of the background's type, shape and bytes."""
    canonical = json.loads(json_text(document), parse_float=_canonical_number)
    digest = hashlib.sha256(json_text(canonical, sort_keys=True, separators=(",", ":")).encode())
    if background is not None:
        digest.update(json.dumps([background.dtype.str, background.shape]).encode())
        digest.update(background.data)
    return digest.hexdigest()


def json_text(document: Any, **options: Any) -> str:
    """`json.dumps`, but letting other threads run: that holds the GIL for a second on a long waveform."""
    return "".join(json.JSONEncoder(**options).iterencode(document))


def _canonical_number(text: str) -> float | int:
    """1.0 is 1, and −0.0 is 0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _warm(model: Model) -> None:
    if math.prod(model.shape or ()) > _LARGEST_WARM_UP:
        return
    rng = np.random.default_rng(0)
    for present in (False, True):
        values = model.at_length(None).simulate(rng, 1, present).data[0]
        with contextlib.suppress(InvalidInputError):  # A model may refuse a degenerate draw of its own.
            model.detect_all([Observation(values)], _WARM_UP_QUERY)


def is_name(name: str) -> bool:
    """Whether a detector may have this name."""
    return isinstance(name, str) and _NAME.fullmatch(name) is not None


def check_name(name: str) -> None:
    """Refuses a name that a detector may not have."""
    if not is_name(name):
        raise InvalidInputError(
            f"{str(name)[:80]!r} cannot name a detector. Use 1 to 64 letters, digits, dots, dashes or "
            "underscores, starting with a letter or a digit."
        )
