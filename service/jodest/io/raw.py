"""Raw samples, whose type and order the caller states.

The DCA1000 orders are those of TI's application report SWRA581, "Mmwave Radar Device ADC Raw Data Capture".
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jodest.core import Array, InvalidInputError, Observation
from jodest.io.samples import Packing, dtype_of, full_scale
from jodest.io.sources import Source
from jodest.io.streams import Stream
from jodest.io.types import ChannelError, Item, Items, Wanted, in_words

_LANES = 4
_NARROW_ADC_BITS = 12, 14


def read_raw(source: Source, wanted: Wanted) -> Items | Stream:
    """Samples of the type `datatype`, in the order `layout`."""
    layout, shape = wanted.options.layout or "interleaved", wanted.frame_shape
    datatype = wanted.options.datatype
    if datatype is None and layout.startswith("dca1000"):
        datatype = "ri16_le" if wanted.is_real else "ci16_le"
    if datatype is None:
        raise InvalidInputError(
            "These bytes are not .npy, JSON, SigMF, MATLAB, WAV or Touchstone. If they are raw samples, give "
            "their SigMF datatype, such as `datatype=ci16_le` or `datatype=cf32_le`."
        )
    packing = Packing(dtype_of(datatype, wanted), shape[0], wanted.is_real)
    if layout == "dca1000_4_lanes":
        packing = replace(packing, channels=max(shape[0], _LANES))
    size = math.prod(shape[1:]) * packing.step
    count, spare = divmod(source.size, size)
    if spare % packing.step or (spare and layout == "planar") or not count:
        raise InvalidInputError(
            f"A frame of {in_words(shape)} takes {size:,} bytes, and there are {source.size:,}: the samples "
            "are truncated, or have another datatype or number of channels."
        )
    if layout not in _ORDERS:
        return packing.stream(source)

    def get(index: int) -> Item:
        parts = np.frombuffer(source.view()[index * size : (index + 1) * size], packing.dtype)
        values = _ORDERS[layout](parts, packing, wanted).reshape(shape)
        return Item(Observation(values, full_scale=full_scale(packing.dtype)))

    return Items(count, get, spare // packing.step)


def _planar(parts: Array, packing: Packing, wanted: Wanted) -> Array:
    return packing.samples(parts)


def _two_lanes(parts: Array, packing: Packing, wanted: Wanted) -> Array:
    """Chirp by chirp, then receiver by receiver, with two I values before their two Q values."""
    parts = _sign_extended(parts)
    if not packing.is_real:
        if wanted.frame_shape[-1] % 2:
            raise InvalidInputError("`layout=dca1000` packs samples in pairs, so frame_samples must be even.")
        parts = parts.reshape(-1, 2, 2).swapaxes(1, 2)
    return packing.samples(parts).reshape(wanted.pulses, packing.channels, -1).swapaxes(0, 1)


def _four_lanes(parts: Array, packing: Packing, wanted: Wanted) -> Array:
    """Chirp by chirp, then sample by sample, with the I values of four receivers before their Q values."""
    channels, samples = wanted.frame_shape[0], wanted.frame_shape[-1]
    if packing.channels % _LANES:
        raise ChannelError(
            f"Wrong number of channels: `layout=dca1000_4_lanes` has {_LANES} for each transmitter, and the "
            f"detector has {channels}."
        )
    # Axes: pulse, transmitter, sample, I or Q, lane.
    cube = _sign_extended(parts).reshape(wanted.pulses, packing.channels // _LANES, samples, -1, _LANES)
    if channels < _LANES:
        # The lane of a receiver that is switched off holds zeros.
        live = np.flatnonzero(cube.any(axis=(0, 1, 2, 3)))
        if len(live) != channels:
            raise ChannelError(
                f"Wrong number of channels: expected {channels}, and {len(live)} lanes hold samples."
            )
        cube = cube[..., live]
    return packing.samples(cube.transpose(1, 4, 0, 2, 3))


def _sign_extended(parts: Array) -> Array:
    """A 12 or 14-bit converter's values at 16-bit scale. The card pads them with zeros, so none is negative,
    and those just below zero show at the top of the narrow range."""
    if parts.dtype != np.int16 or parts.min() < 0:
        return parts
    for bits in _NARROW_ADC_BITS:
        margin = 2 ** (bits - 3)
        if parts.min() < margin and 2**bits - margin <= parts.max() < 2**bits:
            return parts << (16 - bits)
    return parts


_ORDERS: dict[str, Callable[[Array, Packing, Wanted], Array]] = {
    "planar": _planar,
    "dca1000": _two_lanes,
    "dca1000_4_lanes": _four_lanes,
}
