"""One metadata file and its dataset, as frames."""

import hashlib
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise

from jodest.core import InvalidInputError
from jodest.io.samples import Packing, check_rate, check_receivers, dtype_of
from jodest.io.sigmf.metadata import Capture, Metadata
from jodest.io.sigmf.times import GIGA, iso_time, nanoseconds
from jodest.io.sources import Source
from jodest.io.types import Item, Items, Wanted, quoted


@dataclass(frozen=True, slots=True)
class _Segment:
    """A capture's samples, numbered from the start of the dataset."""

    start: int
    stop: int
    first_byte: int
    time_ns: Fraction | None
    follows_on: bool
    """Whether no samples were lost, and nothing was retuned, since the capture before."""


def check_sha512(source: Source, expected: str | None, what: str) -> None:
    if not expected:
        return
    digest = hashlib.sha512()
    for chunk in source.chunks():
        digest.update(chunk)
    if digest.hexdigest() != expected.lower():
        raise InvalidInputError(
            f"{quoted(source.name)} does not match the SHA-512 checksum in {what}: it is truncated, damaged "
            "or changed. Copy it again, or bring the checksum up to date."
        )


def read_recording(metadata: Metadata, dataset: Source, wanted: Wanted) -> Items:
    about, samples = metadata.globals, wanted.frame_shape[1]
    if about.version.lstrip("v").partition(".")[0] not in ("0", "1"):
        raise InvalidInputError(f"Expected SigMF version 1, got core:version {quoted(about.version)}.")
    packing = Packing(dtype_of(about.datatype), about.num_channels)
    check_receivers(about.num_channels, wanted, " (core:num_channels)")
    check_rate(about.sample_rate, wanted)
    check_sha512(dataset, about.sha512, "its metadata")

    rate_hz = about.sample_rate or wanted.model.sample_rate_hz
    period_ns = GIGA / Fraction(rate_hz) if rate_hz else Fraction(0)
    segments = _segments(metadata, dataset.size, packing.step, period_ns)
    starts = [segment.start for segment in segments]
    # A frame never spans a break: framing starts afresh with each unbroken run of samples.
    edges = [segment.start for segment in segments if not segment.follows_on] + [segments[-1].stop]
    frames_before = [0, *accumulate((stop - start) // samples for start, stop in pairwise(edges))]
    if not frames_before[-1]:
        longest = max(stop - start for start, stop in pairwise(edges))
        raise InvalidInputError(
            f"A frame has {samples} samples, and the recording has only {longest} in a row: it is truncated "
            "or too short."
        )

    def get(index: int) -> Item:
        run = bisect_right(frames_before, index) - 1
        first = edges[run] + (index - frames_before[run]) * samples
        spanned = segments[bisect_right(starts, first) - 1 : bisect_right(starts, first + samples - 1)]
        view, pieces = dataset.view(), []
        for segment in spanned:
            low, high = max(first, segment.start), min(first + samples, segment.stop)
            byte = segment.first_byte + (low - segment.start) * packing.step
            pieces.append(view[byte : byte + (high - low) * packing.step])
        origin = spanned[0]
        time = None if origin.time_ns is None else origin.time_ns + (first - origin.start) * period_ns
        return Item(
            packing.observation(b"".join(pieces)), None, None if time is None else iso_time(round(time))
        )

    return Items(frames_before[-1], get, edges[-1] - edges[0] - frames_before[-1] * samples)


def _segments(metadata: Metadata, size: int, step: int, period_ns: Fraction) -> list[_Segment]:
    about, captures = metadata.globals, metadata.captures or [Capture()]
    # Indices count from core:offset, but some writers count from the start of the file all the same.
    origin = about.offset if captures[0].sample_start >= about.offset else 0
    starts = [capture.sample_start - origin for capture in captures]
    if starts != sorted(starts):
        raise InvalidInputError("Expected the captures in ascending order of core:sample_start. Sort them.")
    headers = list(accumulate(capture.header_bytes for capture in captures))
    total, spare = divmod(size - headers[-1] - about.trailing_bytes, step)
    if spare or total < starts[-1]:
        where = "inside a sample" if total >= starts[-1] else "before its last capture starts"
        raise InvalidInputError(
            f"The dataset, of {size:,} bytes, ends {where}: it is truncated, or core:datatype is wrong."
        )

    segments: list[_Segment] = []
    for index, (capture, (start, stop)) in enumerate(zip(captures, pairwise([*starts, total]), strict=True)):
        time = None if capture.datetime is None else Fraction(nanoseconds(capture.datetime))
        follows_on = False
        if segments:
            before, earlier = segments[-1], captures[index - 1]
            lost = _lost(capture) - _lost(earlier) if capture.global_index is not None else None
            elapsed = (start - before.start + (lost or 0)) * period_ns
            due = None if before.time_ns is None else before.time_ns + elapsed
            on_time = time is None or due is None or abs(time - due) <= period_ns + 1
            retuned = (
                None not in (capture.frequency, earlier.frequency) and capture.frequency != earlier.frequency
            )
            # A sample counter is exact, and a clock jitters.
            follows_on = not retuned and (on_time if lost is None else lost == 0)
            if time is None and not retuned:
                time = due
        segments.append(_Segment(start, stop, headers[index] + start * step, time, follows_on))
    return segments


def _lost(capture: Capture) -> int:
    """The samples of the original stream, before this capture, that the dataset lacks."""
    return 0 if capture.global_index is None else capture.global_index - capture.sample_start
