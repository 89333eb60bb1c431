"""An array, from whatever format, as frames or series."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from jodest.core import Array, InvalidInputError, Observation
from jodest.io.streams import Stream, cut_frames
from jodest.io.types import ChannelError, Item, Items, Wanted, in_words

_ALL = slice(None)


@dataclass(frozen=True, slots=True)
class Stored:
    """An array that may still be on disk."""

    shape: tuple[int, ...]
    is_complex: bool
    take: Callable[[tuple[Any, ...]], Array]
    """Indexes it, by one integer or slice for each axis."""
    full_scale: float | None = None

    @classmethod
    def of(cls, array: Array) -> "Stored":
        """An array in memory."""
        return cls(array.shape, array.dtype.kind == "c", array.__getitem__)

    def whole(self) -> Array:
        """All of it, in memory."""
        return self.take((_ALL,) * len(self.shape))


def array_items(array: Stored, wanted: Wanted) -> Items:
    """The frames or series that an array holds, by the sizes of its axes."""
    if 0 in array.shape or not array.shape:
        raise InvalidInputError(f"The array has the shape {array.shape}, which holds no frame or series.")
    return _frames(array, wanted) if wanted.model.data_kind == "iq" else _series(array, wanted)


def _frames(array: Stored, wanted: Wanted) -> Items:
    shape = wanted.frame_shape
    if not (array.is_complex or wanted.is_real):
        raise InvalidInputError(
            f"Expected complex (I and Q) samples of shape {shape}, but these, of shape {array.shape}, are "
            "real-valued. Join I and Q as I + 1j*Q, or define the detector with `real_samples`."
        )
    axes = _axes(array.shape, shape)

    def take(**parts: int | slice) -> Array:
        """Part of the array, with its axes in the order of a frame's."""
        values = array.take(tuple(parts.get(axis, _ALL) for axis in axes))
        kept = axes.replace("f", "")
        values = values.transpose([kept.index(axis) for axis in "cpst" if axis in kept])
        values = values if values.dtype.kind in "fc" else values.astype(np.float64)
        return values if "c" in axes else values[None]

    if "t" in axes:
        length = array.shape[axes.index("t")]
        stream = Stream.unbroken(
            length, lambda first, count: take(t=slice(first, first + count)), array.full_scale
        )
        return cut_frames([stream], wanted)

    def get(index: int) -> Item:
        part = (
            {"f": index} if "f" in axes else {"p": slice(index * wanted.pulses, (index + 1) * wanted.pulses)}
        )
        return Item(Observation(take(**part), full_scale=array.full_scale))

    sizes = dict(zip(axes, array.shape, strict=True))
    count, spare_pulses = (sizes["f"], 0) if "f" in axes else divmod(sizes.get("p", 1), wanted.pulses)
    return Items(count, get, spare_pulses * shape[-1])


def _axes(shape: tuple[int, ...], frame_shape: tuple[int, ...]) -> str:
    """What each axis counts: frames, channels, pulses, a pulse's samples, or (t) samples that run on."""
    frame = "cs" if len(frame_shape) == 2 else "cps"
    sizes = dict(zip(frame, frame_shape, strict=True)) | {"f": 1, "t": math.prod(frame_shape[1:])}

    def fitting(orders: Iterable[Sequence[str]], at_least: str = "ft") -> list[str]:
        named = ["".join(order) for order in orders]
        if sizes["c"] == 1:
            named += [axes.replace("c", "") for axes in named]
        return [
            axes
            for axes in dict.fromkeys(named)
            if len(axes) == len(shape)
            and all(
                n >= sizes[a] if a in at_least else n == sizes[a] for a, n in zip(axes, shape, strict=True)
            )
        ]

    # Each line is tried only where none above it fits, so the documented orders win.
    found = (
        [axes for axes in fitting([frame, "f" + frame]) if "c" in axes]
        or fitting(["ct", "tc"])[:1]
        or fitting([frame, "f" + frame])[:1]
        or fitting(permutations(frame))
        or fitting([frame], "p")
        or fitting(permutations("f" + frame))
        or fitting(permutations(frame), "p")
    )
    if len(found) == 1:
        return found[0]
    names = "receivers, samples" if frame == "cs" else "channels, pulses, samples"
    if found:
        raise InvalidInputError(
            f"An array of shape {shape} can be read in more than one way. Save it as (frames, {names})."
        )
    cause = "the wrong number of channels" if set(frame_shape[1:]) <= set(shape) else "the wrong shape"
    raise ChannelError(
        f"Expected a frame of shape {frame_shape}, that is {in_words(frame_shape)}; got {shape}, which has "
        f"{cause}."
    )


def _series(array: Stored, wanted: Wanted) -> Items:
    if array.is_complex:
        raise InvalidInputError("Expected a series of real numbers, but these are complex.")
    rank = len(wanted.model.shape or ()) or (1 if wanted.dimensions == 1 else 2)
    shape = array.shape
    if rank == 1 and shape[1:] == (1,):
        return Items.of([Item(Observation(array.whole()[:, 0]))])
    if len(shape) <= rank:
        return Items.of([Item(Observation(array.whole()))])
    return Items(shape[0], lambda index: Item(Observation(array.take((index, *[_ALL] * (len(shape) - 1))))))
