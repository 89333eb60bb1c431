"""SigMF recordings: a metadata file with its dataset, or a collection of such pairs.

The fields are those of the `core` namespace of the SigMF specification, version 1.
"""

import hashlib
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import PurePosixPath
from typing import Annotated, Any, TypeVar

from pydantic import AliasPath, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jodest.core import Array, Caveat, InvalidInputError
from jodest.io.samples import Packing, check_channels, check_rate, dtype_of, full_scale
from jodest.io.sniff import SIGMF_DATA, SIGMF_META
from jodest.io.sources import Source, naming
from jodest.io.streams import GIGA, Run, Stream, pulse_stride
from jodest.io.text import parse_json
from jodest.io.types import Caps, Wanted, listed, quoted

_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d):([0-6]\d)(?:\.(\d+))?(Z|[+-]\d\d:?\d\d)?", re.ASCII)

_Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", defer_build=True)


class _Extension(BaseModel, defer_build=True):
    name: str
    optional: bool = True


def _from_versions(extensions: Any) -> Any:
    """Drafts of the specification map each name to a version, or to `optional`."""
    if not isinstance(extensions, dict):
        return extensions or []
    return [{"name": name, "optional": version == "optional"} for name, version in extensions.items()]


class _Globals(_Core):
    datatype: str
    version: str = "1"
    sample_rate: float | None = Field(None, gt=0, allow_inf_nan=False)
    num_channels: _Count = 1
    offset: _Count = 0
    trailing_bytes: _Count = 0
    dataset: str | None = None
    metadata_only: bool = False
    sha512: str | None = None
    extensions: Annotated[list[_Extension], BeforeValidator(_from_versions)] = Field([], fail_fast=True)


class _Capture(_Core):
    sample_start: _Count = 0
    header_bytes: _Count = 0
    global_index: _Count | None = None
    datetime: str | None = None
    frequency: float | None = None


class _Metadata(BaseModel, defer_build=True):
    globals: _Globals = Field(alias="global")
    captures: list[_Capture] = Field([], fail_fast=True)


class _Member(BaseModel, defer_build=True):
    name: str
    hash: str | None = None


def _from_tuple(stream: Any) -> Any:
    return dict(zip(("name", "hash"), stream, strict=False)) if isinstance(stream, list) else stream


class _Collection(BaseModel, defer_build=True):
    streams: list[Annotated[_Member, BeforeValidator(_from_tuple)]] = Field(
        validation_alias=AliasPath("collection", "core:streams"), min_length=1, fail_fast=True
    )


_Model = TypeVar("_Model", bound=BaseModel)


def _parsed(model: type[_Model], source: Source, caps: Caps) -> _Model:
    try:
        return model.model_validate(parse_json(source, caps))
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = quoted(".".join(map(str, fault["loc"])) or "top level")
        raise InvalidInputError(f"Expected SigMF metadata, but at {where}: {fault['msg']}.") from None


@dataclass(frozen=True, slots=True)
class Pair:
    """The two files of a recording."""

    meta: Source
    metadata: _Metadata
    dataset: Source


class Finder:
    """Finds the files that belong together, among some files and beside them on disk."""

    def __init__(self, sources: Sequence[Source], caps: Caps) -> None:
        self._caps = caps
        self._datasets: set[str] = set()
        self._by_path = {PurePosixPath(source.name): source for source in sources}
        self._by_name: dict[str, list[Source]] = {}
        for path, source in self._by_path.items():
            self._by_name.setdefault(path.name.lower(), []).append(source)

    def pair(self, source: Source) -> Pair:
        """The recording that a metadata or dataset file belongs to."""
        stem = PurePosixPath(source.name).stem
        with naming(source.name):
            meta = source if source.suffix == SIGMF_META else self._beside(source, stem + SIGMF_META)
            metadata = _parsed(_Metadata, meta, self._caps)
            about = metadata.globals
            if about.metadata_only and about.dataset is None:
                raise InvalidInputError("This is metadata only (core:metadata_only), with no samples.")
            dataset = self._beside(meta, about.dataset or stem + SIGMF_DATA)
            if dataset.name in self._datasets:
                raise InvalidInputError(
                    f"The samples in {quoted(dataset.name)} are named twice. Name them once."
                )
            self._datasets.add(dataset.name)
            return Pair(meta, metadata, dataset)

    def collection(self, source: Source) -> list[Pair]:
        """Its recordings, in the order of core:streams."""
        pairs = []
        with naming(source.name):
            for stream in _parsed(_Collection, source, self._caps).streams:
                meta = self._beside(source, stream.name.removesuffix(SIGMF_META) + SIGMF_META)
                _check_sha512(meta, stream.hash, "the collection")
                pairs.append(self.pair(meta))
        return pairs

    def _beside(self, source: Source, name: str) -> Source:
        """Only the last part of `name` counts, so metadata cannot reach outside its own folder."""
        name = PurePosixPath(name.replace("\\", "/")).name
        elsewhere = self._by_name.get(name.lower(), [])
        found = self._by_path.get(PurePosixPath(source.name).parent / name) or source.neighbour(name)
        if found is None and len(elsewhere) != 1:
            raise InvalidInputError(
                f"The SigMF recording lacks its file {quoted(name)}. Keep the files together, or pack them "
                "in an archive."
            )
        return found or elsewhere[0]


def _check_sha512(source: Source, expected: str | None, what: str) -> None:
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


@dataclass(frozen=True, slots=True)
class _Segment:
    """A capture's samples, numbered from the start of the dataset."""

    start: int
    stop: int
    first_byte: int
    time_ns: Fraction | None
    missing: Fraction | None
    """The samples that went unrecorded since the capture before; None where the signal changed otherwise."""
    counted: bool
    """Whether `missing` comes from the recorder's sample counter, which is exact. A clock jitters."""


def read_sigmf(pair: Pair, wanted: Wanted) -> Stream:
    """The samples of a recording, in runs that hold no loss and no retune."""
    about, dataset = pair.metadata.globals, pair.dataset
    if about.version.lstrip("v").partition(".")[0] not in ("0", "1"):
        raise InvalidInputError(f"Expected SigMF version 1, got core:version {quoted(about.version)}.")
    packing = Packing(dtype_of(about.datatype, wanted), about.num_channels, wanted.is_real)
    check_channels(about.num_channels, wanted, " (core:num_channels)")
    check_rate(about.sample_rate, wanted)
    _check_sha512(dataset, about.sha512, "its metadata")

    rate_hz = about.sample_rate or wanted.model.sample_rate_hz
    period_ns = GIGA / Fraction(rate_hz) if rate_hz else Fraction(0)
    segments = _segments(pair.metadata, dataset.size, packing.step, period_ns)
    starts = [segment.start for segment in segments]

    def take(first: int, count: int) -> Array:
        view, pieces = dataset.view(), []
        for segment in segments[bisect_right(starts, first) - 1 : bisect_right(starts, first + count - 1)]:
            low, high = max(first, segment.start), min(first + count, segment.stop)
            byte = segment.first_byte + (low - segment.start) * packing.step
            pieces.append(view[byte : byte + (high - low) * packing.step])
        return packing.interleaved(b"".join(pieces))

    def clock(first: int) -> tuple[Fraction, int] | None:
        segment = segments[bisect_right(starts, first) - 1]
        return None if segment.time_ns is None else (segment.time_ns, first - segment.start)

    runs, is_gated = _runs(segments, wanted)
    counter = pair.metadata.captures[0].global_index if pair.metadata.captures else None
    scale, warnings = full_scale(packing.dtype), _required_extensions(about)
    return Stream(runs, take, scale, warnings, is_gated, clock, period_ns, counter)


def _required_extensions(about: _Globals) -> tuple[Caveat, ...]:
    names = [extension.name for extension in about.extensions if not extension.optional]
    message = (
        f"The metadata say that a reader must know the SigMF extension {listed(names, 5)}, and only the core "
        "fields were read. Check that it does not change what the samples mean."
    )
    return (Caveat("extension_ignored", message),) if names else ()


def _runs(segments: Sequence[_Segment], wanted: Wanted) -> tuple[list[Run], bool]:
    """The unbroken runs, and whether the captures show that only the pulses were recorded."""
    samples, stride = wanted.frame_shape[-1], pulse_stride(wanted)
    runs: list[Run] = []
    is_gated = False
    for segment in segments:
        length, missing = segment.stop - segment.start, segment.missing
        if not runs:
            runs.append(Run(0, length, segment.start))
            continue
        last = runs[-1]
        after_pulse = stride > samples and last.length % samples == 0
        between_pulses = after_pulse and missing is not None and abs(missing - (stride - samples)) <= 1
        if missing == 0 or between_pulses:
            runs[-1] = last._replace(length=last.length + length)
            is_gated |= missing != 0
        else:
            lost = int(missing) if segment.counted and missing and missing > 0 else 0
            runs.append(Run(last.stop + lost, length, segment.start, counted=lost > 0))
    return runs, is_gated


def _segments(metadata: _Metadata, size: int, step: int, period_ns: Fraction) -> list[_Segment]:
    about, captures = metadata.globals, metadata.captures or [_Capture()]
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
    frequency = None
    for index, (capture, (start, stop)) in enumerate(zip(captures, pairwise([*starts, total]), strict=True)):
        time = None if capture.datetime is None else Fraction(_nanoseconds(capture.datetime))
        retuned = None not in (frequency, capture.frequency) and capture.frequency != frequency
        frequency = frequency if capture.frequency is None else capture.frequency
        missing, counted = None, False
        if segments and not retuned:
            before, lost = segments[-1], _lost(capture) - _lost(captures[index - 1])
            missing, counted = Fraction(lost), bool(lost) or capture.global_index is not None
            if before.time_ns is not None and period_ns:
                due = before.time_ns + (start - before.start + lost) * period_ns
                # A time is written to the nanosecond, and may be a sample off.
                if time is not None and not counted and abs(time - due) > period_ns + 1:
                    missing = (time - due) / period_ns
                time = due if time is None and lost >= 0 else time
        segments.append(_Segment(start, stop, headers[index] + start * step, time, missing, counted))
    return segments


def _lost(capture: _Capture) -> int:
    """The samples of the original stream, before this capture, that the dataset lacks. An omitted
    core:global_index equals core:sample_start."""
    return 0 if capture.global_index is None else capture.global_index - capture.sample_start


def _nanoseconds(text: str) -> int:
    """An RFC 3339 time since 1970, which `datetime` would round to microseconds."""
    try:
        match = _TIME.fullmatch(text.strip().upper())
        if match is None:
            raise ValueError
        minute = datetime.fromisoformat(match[1] + (match[4] or "Z"))
    except ValueError:
        raise InvalidInputError(
            f"Expected core:datetime to be like 2026-01-31T12:00:00.123456789Z, got {quoted(text)}."
        ) from None
    return (round(minute.timestamp()) + int(match[2])) * GIGA + int((match[3] or "")[:9].ljust(9, "0"))
