"""An array, from whatever format, as frames or series."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from jodest.core import Array, InvalidInputError, Observation
from jodest.io.types import ChannelError, Item, Items, Wanted, counted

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
        return cls(array.shape, array.dtype.kind == "c", array.__getitem__)

    def whole(self) -> Array:
        return self.take((_ALL,) * len(self.shape))


def array_items(array: Stored, wanted: Wanted) -> Items:
    if 0 in array.shape or not array.shape:
        raise InvalidInputError(f"The array has the shape {array.shape}, which holds no frame or series.")
    return _frames(array, wanted) if wanted.model.data_kind == "iq" else _series(array, wanted)


def _frames(array: Stored, wanted: Wanted) -> Items:
    receivers, samples = wanted.frame_shape
    if not array.is_complex:
        raise InvalidInputError(
            f"Expected complex (I and Q) samples of shape {(receivers, samples)}, but these, of shape "
            f"{array.shape}, are real-valued. Mix them to baseband, or join I and Q as I + 1j*Q."
        )
    axes = _axes(array.shape, receivers, samples)
    stacked = "f" in axes
    count, leftover = (
        (array.shape[axes.index("f")], 0) if stacked else divmod(array.shape[axes.index("s")], samples)
    )

    def get(index: int) -> Item:
        span = _ALL if stacked else slice(index * samples, (index + 1) * samples)
        values = array.take(tuple({"f": index, "r": _ALL, "s": span}[axis] for axis in axes))
        values = (
            values[None] if "r" not in axes else values.T if axes.index("s") < axes.index("r") else values
        )
        return Item(Observation(values, full_scale=array.full_scale))

    return Items(count, get, leftover)


def _axes(shape: tuple[int, ...], receivers: int, samples: int) -> str:
    """What each axis counts: frames, receivers or samples. Without frames, the samples may run on."""
    sizes = {"r": receivers, "s": samples}

    def fits(axes: str, run_on: bool = False) -> bool:
        return len(axes) == len(shape) and all(
            axis == "f" or size == sizes[axis] or (run_on and axis == "s" and size > samples)
            for axis, size in zip(axes, shape, strict=True)
        )

    for axes in ("rs", "frs"):
        if fits(axes):
            return axes
    others = ["".join(order) for order in permutations("frs")] + (["fs", "sf"] if receivers == 1 else [])
    found = [axes for axes in ("sr", "rs", "s")[: 3 if receivers == 1 else 2] if fits(axes, run_on=True)]
    found = found or [axes for axes in others if fits(axes)]
    if len(found) == 1 or found == ["fs", "sf"]:
        return found[0]
    if found:
        raise InvalidInputError(
            f"An array of shape {shape} can be read in more than one way. Save it as (frames, receivers, "
            "samples)."
        )
    cause = "the wrong number of channels" if samples in shape else "the wrong shape"
    raise ChannelError(
        f"Expected a frame of shape {(receivers, samples)}, that is {counted(receivers, 'receiver')} × "
        f"{samples} samples; got {shape}, which has {cause}."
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
