"""All that decides a detector's statistic, and the hash that ties a calibration to it."""

import contextlib
import hashlib
import io
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jodest.calibration import Recipe
from jodest.core import Array, InvalidInputError, LimitError, Model, Observation
from jodest.service.definition import Definition, parse_definition
from jodest.service.store.records import DefinitionRecord

_LARGEST_WARM_UP = 2**22


@dataclass(frozen=True, slots=True)
class Blueprint:
    document: dict[str, Any]
    recipe: Recipe
    hash: str

    @classmethod
    def of(cls, definition: Definition, background: Array | None = None) -> "Blueprint":
        return cls._from(definition, definition.document(), background)

    @classmethod
    def from_document(cls, document: Any, background: Array | None) -> "Blueprint":
        """Hashes the document as it was stored, so a release that adds a field keeps its calibrations."""
        return cls._from(parse_definition(document), document, background)

    @classmethod
    def from_record(cls, record: DefinitionRecord) -> "Blueprint":
        background = None if record.background is None else frames_from_npy(record.background)
        blueprint = cls.from_document(json.loads(record.definition), background)
        if blueprint.hash != record.definition_hash:
            raise InvalidInputError("The stored definition does not match its hash.")
        return blueprint

    @classmethod
    def _from(cls, definition: Definition, document: dict[str, Any], background: Array | None) -> "Blueprint":
        if background is not None:
            if not definition.model.takes_background:
                raise InvalidInputError(f"A {document['model']['kind']} model takes no background frames.")
            if background.ndim < 2 or not background.size or background.dtype.kind not in "iufc":
                raise InvalidInputError("A background is one or more target-free frames of numbers.")
            background = np.ascontiguousarray(background, background.dtype.newbyteorder("<"))
        recipe = Recipe(definition.model, definition.chosen_cost(), background)
        return cls(document, recipe, definition_hash(document, background))

    def record(self) -> DefinitionRecord:
        frames = None
        if self.recipe.background is not None:
            np.save(file := io.BytesIO(), self.recipe.background, allow_pickle=False)
            frames = file.getvalue()
        return DefinitionRecord(json.dumps(self.document), self.hash, frames)

    def build(self, *, warm: bool = True) -> Model:
        try:
            model = self.recipe.build()
            if warm:
                _warm(model)
        except MemoryError:
            raise LimitError("There is not enough memory for this definition. Make it smaller.") from None
        return model


def definition_hash(document: dict[str, Any], background: Array | None) -> str:
    """SHA-256 of the document in canonical JSON, then of the background's type, shape and bytes."""
    canonical = json.loads(json.dumps(document), parse_float=_canonical_number)
    digest = hashlib.sha256(json.dumps(canonical, sort_keys=True, separators=(",", ":")).encode())
    if background is not None:
        digest.update(json.dumps([background.dtype.str, background.shape]).encode())
        digest.update(background.data)
    return digest.hexdigest()


def frames_from_npy(stored: bytes) -> Array:
    """Reads the header first, since `np.load` would allocate whatever shape it claims."""
    file = io.BytesIO(stored)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("not a version 1 .npy file")
    shape, column_major, dtype = np.lib.format.read_array_header_1_0(file)
    frames = np.frombuffer(stored, dtype, offset=file.tell())
    return frames.reshape(shape, order="F" if column_major else "C").copy()


def _canonical_number(text: str) -> float | int:
    """1.0 is 1, and −0.0 is 0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _warm(model: Model) -> None:
    """Runs the kernels once under each hypothesis, so that no request waits for the compiler."""
    if math.prod(model.shape or ()) > _LARGEST_WARM_UP:
        return
    rng = np.random.default_rng(0)
    for present in (False, True):
        values = model.at_length(None).simulate(rng, 1, present).data[0]
        with contextlib.suppress(InvalidInputError):  # A model may refuse a degenerate draw of its own.
            model.examine(Observation(values))
