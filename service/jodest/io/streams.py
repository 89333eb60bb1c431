"""Cuts running samples into frames, and puts the files of several receivers side by side."""

import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from jodest.core import Array, Caveat, InvalidInputError, Observation
from jodest.io.types import Item, Items, Wanted, counted, in_words

GIGA = 10**9
_EPOCH = datetime(1970, 1, 1)
# In samples. Over a train, a pulse interval that is this close to a whole number of them shifts no echo.
_STRIDE_TOLERANCE = 0.01
_ALIGN = "Align the files, or give each receiver its delay_s."


class Run(NamedTuple):
    """Samples that were recorded without a break."""

    start: int
    """Since the start of the recording, with the samples that are known to be lost."""
    length: int
    offset: int
    """Where the file has its first sample."""
    counted: bool = True
    """Whether it is known how many samples were lost before it."""

    @property
    def stop(self) -> int:
        return self.start + self.length


@dataclass(frozen=True, slots=True)
class Stream:
    """The samples of one file, before they are cut into frames."""

    runs: Sequence[Run]
    take: Callable[[int, int], Array]
    """(channels, count), from an offset and a count."""
    full_scale: float | None = None
    warnings: tuple[Caveat, ...] = ()
    is_gated: bool = False
    """Whether the file itself shows that the time between pulses was not recorded."""
    clock: Callable[[int], tuple[Fraction, int] | None] = lambda offset: None
    """The last stated time before an offset, in nanoseconds since 1970, and the samples since then."""
    period_ns: Fraction = Fraction(0)
    counter: int | None = None
    """The recorder's own count at the first sample."""
    may_end_early: bool = False
    """Whether `warnings` say that the recording was cut off, so that a last partial frame is expected."""

    @classmethod
    def unbroken(cls, length: int, take: Callable[[int, int], Array], full_scale: float | None) -> "Stream":
        """Samples with no break and no stated time."""
        return cls([Run(0, length, 0)], take, full_scale)


class _Span(NamedTuple):
    """Samples that every file holds without a break."""

    start: int
    stop: int
    shifts: list[int]
    """From a place in the recording to its offset in each file."""
    keeps_timing: bool
    """Whether some file recorded all through the break before it, so that frames stay where they are due."""


def pulse_stride(wanted: Wanted) -> float:
    """The samples from one pulse's start to the next; 0 without a train."""
    interval_s = getattr(wanted.model, "pulse_interval_s", None) if len(wanted.frame_shape) == 3 else None
    return (interval_s or 0.0) * (wanted.model.sample_rate_hz or 0.0)


def cut_frames(streams: Sequence[Stream], wanted: Wanted) -> Items:
    """Consecutive frames, with the streams' channels side by side. No frame spans a break in any of them."""
    shape, pulses = wanted.frame_shape, wanted.pulses
    samples, spans = shape[-1], _shared_spans(streams)
    stride, warnings = _stride(streams, spans, wanted)
    period, extent = pulses * stride, (pulses - 1) * stride + samples
    # A pulse interval passes for each `stride` samples of the file.
    stretch = Fraction(pulse_stride(wanted) or stride) / stride

    firsts, counts, unread, origin = [], [], [], 0
    for span in spans:
        origin = origin if span.keeps_timing else span.start
        firsts.append(span.start + (origin - span.start) % period)
        counts.append(max((span.stop - firsts[-1] - extent) // period + 1, 0))
        unread.append(max(span.stop - span.start - counts[-1] * period, 0))
    frames_before = [0, *accumulate(counts)]
    if not frames_before[-1]:
        raise _too_short(spans, wanted, extent)

    warnings += [warning for stream in streams for warning in stream.warnings]
    # A recorder that is triggered for each frame leaves gaps too, but it loses nothing by them.
    harms = [
        unread[index] or later.keeps_timing or (counts[index] > 1 and (later.start - span.stop) % period > 0)
        for index, (span, later) in enumerate(pairwise(spans))
    ]
    first_loss = next((index for index, harm in enumerate(harms) if harm), None)
    leftover = unread[-1] + max(stream.runs[-1].stop for stream in streams) - spans[-1].stop
    if first_loss is not None or any(stream.may_end_early for stream in streams):
        leftover = 0
    doubt = _first_uncounted_break(streams)

    def get(index: int) -> Item:
        which = bisect_right(frames_before, index) - 1
        first = firsts[which] + (index - frames_before[which]) * period
        offsets = [first + shift for shift in spans[which].shifts]
        parts = [stream.take(offset, extent) for stream, offset in zip(streams, offsets, strict=True)]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if stride > samples:
            values = values[:, stride * np.arange(pulses)[:, None] + np.arange(samples)]
        times = [_time_ns(stream, offset, stretch) for stream, offset in zip(streams, offsets, strict=True)]
        own = _misalignment(streams, times, past_doubt=doubt is not None and first >= doubt)
        if first_loss is not None and (which > first_loss or index == frames_before[-1] - 1):
            own.append(_break_warning(spans[first_loss].stop, sum(unread), spans[which].keeps_timing))
        observation = Observation(
            values.reshape(-1, *shape[1:]), full_scale=_common(s.full_scale for s in streams)
        )
        return Item(observation, None, _iso_time(times[0]), (*warnings, *own))

    return Items(frames_before[-1], get, leftover)


def side_by_side(files: Sequence[Items | Stream], wanted: Wanted) -> Items:
    """Files that each hold some of the channels, as one recording."""
    streams = [file for file in files if isinstance(file, Stream)]
    if len(streams) == len(files):
        return cut_frames(streams, wanted)
    framed = [cut_frames([file], wanted) if isinstance(file, Stream) else file for file in files]
    count, length = min(file.count for file in framed), wanted.pulses * wanted.frame_shape[-1]

    def get(index: int) -> Item:
        items = [file.get(index) for file in framed]
        values = np.concatenate([item.observation.values for item in items])
        observation = Observation(values, full_scale=_common(item.observation.full_scale for item in items))
        warnings = dict.fromkeys(warning for item in items for warning in item.warnings)
        return replace(items[0], observation=observation, warnings=tuple(warnings))

    return Items(count, get, max((file.count - count) * length + file.leftover for file in framed))


def _common(scales: Iterable[float | None]) -> float | None:
    distinct = set(scales)
    return distinct.pop() if len(distinct) == 1 else None


def _shared_spans(streams: Sequence[Stream]) -> list[_Span]:
    spans: list[_Span] = []
    places, earlier = [0] * len(streams), [-1] * len(streams)
    while all(place < len(stream.runs) for place, stream in zip(places, streams, strict=True)):
        runs = [stream.runs[place] for place, stream in zip(places, streams, strict=True)]
        start, stop = max(run.start for run in runs), min(run.stop for run in runs)
        if start < stop:
            keeps_timing = any(map(operator.eq, places, earlier))
            spans.append(_Span(start, stop, [run.offset - run.start for run in runs], keeps_timing))
            earlier = places
        places = [place + (run.stop == stop) for place, run in zip(places, runs, strict=True)]
    return spans


def _stride(streams: Sequence[Stream], spans: Sequence[_Span], wanted: Wanted) -> tuple[int, list[Caveat]]:
    """How far apart the file has its pulses. Where nothing says so, its length may."""
    samples, exact, chosen = wanted.frame_shape[-1], pulse_stride(wanted), wanted.options.pulse_layout
    stride, pulses = round(exact), wanted.pulses
    if stride <= samples or chosen == "gated" or any(stream.is_gated for stream in streams):
        return samples, []
    is_whole = abs(exact - stride) * pulses <= _STRIDE_TOLERANCE
    if chosen and not is_whole:
        raise InvalidInputError(
            f"The pulses are {exact:.6g} samples apart, and a continuous recording can only be cut where "
            "that "
            "is a whole number. Resample it, or cut out the pulses yourself."
        )
    lengths = [span.stop - span.start for span in spans]
    may_be_gated = all(length % (pulses * samples) == 0 for length in lengths)
    # The recording may stop at any time after the last pulse's samples.
    may_be_continuous = all(-length % (pulses * stride) <= stride - samples for length in lengths)
    if chosen or (is_whole and may_be_continuous and not may_be_gated):
        return stride, []
    if (may_be_gated and not may_be_continuous) or max(lengths, default=0) < (pulses - 1) * stride + samples:
        return samples, []
    message = (
        f"Each pulse's {samples:,} samples were taken to follow those of the pulse before. If the time "
        "between "
        "the pulses was recorded too, set `pulse_layout=continuous`; if not, `pulse_layout=gated`."
    )
    return samples, [Caveat("pulse_layout_assumed", message)]


def _too_short(spans: Sequence[_Span], wanted: Wanted, extent: int) -> InvalidInputError:
    longest = max((span.stop - span.start for span in spans), default=0)
    cause = "it is truncated, or has another datatype or number of channels"
    if len(spans) > 1:
        cause = (
            f"there is a break at sample {spans[0].stop:,}, where samples were lost or the receiver was "
            "retuned"
        )
    return InvalidInputError(
        f"A frame of {in_words(wanted.frame_shape)} takes {extent:,} samples of each, and the recording has "
        f"only {longest:,} in a row: {cause}."
    )


def _break_warning(place: int, unread: int, keeps_timing: bool) -> Caveat:
    after = (
        "The receivers were realigned after it."
        if keeps_timing
        else "Frames start afresh after a break, so their delays are wrong unless a pulse starts there too."
    )
    return Caveat(
        "recording_break",
        f"The recording has a break at sample {place:,}, where samples were lost or a receiver was retuned. "
        "No "
        f"frame spans a break, so {counted(unread, 'sample')} went unread. {after}",
    )


def _first_uncounted_break(streams: Sequence[Stream]) -> int | None:
    """Where some files, and not all, lose an unknown number of samples."""
    breaks = [{run.start for run in stream.runs if not run.counted} for stream in streams]
    return min(set.union(*breaks) - set.intersection(*breaks), default=None)


def _misalignment(
    streams: Sequence[Stream], times: Sequence[Fraction | None], past_doubt: bool
) -> list[Caveat]:
    known = [time for time in times if time is not None]
    spread_ns = max(known, default=0) - min(known, default=0)
    counters = {stream.counter for stream in streams} - {None}
    if 2 * spread_ns > max(stream.period_ns for stream in streams) > 0:
        cause = f"put the start of this frame up to {float(spread_ns / GIGA):.3g} s apart"
    elif len(known) < len(times) and past_doubt:
        cause = "do not all have the same breaks before this frame, and do not say how long those were"
    elif len(known) < len(times) and len(counters) > 1:
        cause = "start at different counts of core:global_index"
    else:
        return []
    message = f"The receivers' files {cause}. The frame was taken to start at once in all of them. {_ALIGN}"
    return [Caveat("receivers_not_aligned", message)]


def _time_ns(stream: Stream, offset: int, stretch: Fraction) -> Fraction | None:
    stated = stream.clock(offset)
    return None if stated is None else stated[0] + stated[1] * stretch * stream.period_ns


def _iso_time(time_ns: Fraction | None) -> str | None:
    if time_ns is None:
        return None
    seconds, fraction = divmod(round(time_ns), GIGA)
    try:
        return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}.{fraction:09}Z"
    except OverflowError:
        raise InvalidInputError(
            "A frame's time falls outside the years 1 to 9999. Check core:datetime."
        ) from None
