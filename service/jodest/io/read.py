"""The ways in: a body with one item, a body with a batch, and files on disk.

Files are sorted into recordings: archives are opened, SigMF files paired, and receivers put side by side.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath

import numpy as np

from jodest.core import Array, InvalidInputError, Model, Observation
from jodest.io.archive import unpacked
from jodest.io.npy import npy_view
from jodest.io.sniff import SIGMF_COLLECTION, SIGMF_DATA, SIGMF_META, Kind, declared, recognised
from jodest.io.sources import DiskFile, Part, Source, naming
from jodest.io.streams import Stream, cut_frames, side_by_side
from jodest.io.types import (
    Bytes,
    Caps,
    ChannelError,
    Item,
    Items,
    Options,
    UnsupportedFormatError,
    Wanted,
    counted,
    listed,
)

STDIN = "standard input"
"""The name of the file `-`."""

# Each format's module and function, which is imported on first use, and the detectors that take it.
_READERS = {
    Kind.JSON: ("json_body", "read_json", ("iq", "series")),
    Kind.NPY: ("npy", "read_npy", ("iq", "series")),
    Kind.MATLAB: ("matlab", "read_matlab", ("iq", "series")),
    Kind.RAW: ("raw", "read_raw", ("iq",)),
    Kind.WAV: ("wav", "read_wav", ("iq",)),
    Kind.TOUCHSTONE: ("touchstone", "read_touchstone", ("iq",)),
    Kind.CSV: ("csv_text", "read_csv", ("series",)),
    Kind.WORKBOOK: ("workbook", "read_workbook", ("series",)),
    Kind.PARQUET: ("parquet", "read_parquet", ("series",)),
}
_SIGMF_SUFFIXES = SIGMF_COLLECTION, SIGMF_META, SIGMF_DATA
_BYTES = bytes, bytearray, memoryview
_OPTIONS, _CAPS = Options(), Caps()


def read_one(
    body: Bytes | Sequence[Source],
    content_type: str,
    model: Model,
    options: Options = _OPTIONS,
    caps: Caps = _CAPS,
) -> Item:
    """The one frame or series in a request's body, or in its uploaded files."""
    if (values := _plain_npy(body, content_type, model, leading_axes=0)) is not None:
        return Item(Observation(values))

    wanted = Wanted(model, options, caps)
    return only_item(_in_body(body, content_type, wanted, one_frame=True), wanted)


def only_item(found: Sequence[Items], wanted: Wanted) -> Item:
    """The one frame or series of some recordings."""
    count = sum(items.count for items in found)
    if count <= 1 or any(items.leftover for items in found):
        return every_item(found, wanted)[0]
    what = f"series, and got {count:,}"
    if wanted.model.data_kind == "iq":
        what = (
            f"frame of shape {wanted.model.shape}, and got {count:,}, or another datatype or number of "
            "channels"
        )
    choice = next((f" {items.choice}" for items in found if items.choice), "")
    raise InvalidInputError(f"Expected one {what}.{choice} Send several to detect-batch.")


def read_batch(
    body: Bytes | Sequence[Source],
    content_type: str,
    model: Model,
    options: Options = _OPTIONS,
    caps: Caps = _CAPS,
) -> list[Item]:
    """Every frame or series in a request's body, or in its uploaded files."""
    if (values := _plain_npy(body, content_type, model, leading_axes=1)) is not None:
        caps.check_items(len(values))
        return [Item(Observation(item)) for item in values]

    wanted = Wanted(model, options, caps, every_column=True)
    return every_item(_in_body(body, content_type, wanted), wanted)


def every_item(found: Sequence[Items], wanted: Wanted) -> list[Item]:
    """All the frames or series of some recordings, if together they are within the caps."""
    for items in found:
        _refuse_leftover(items, wanted)
    count = sum(items.count for items in found)
    wanted.caps.check_items(count)
    if wanted.model.data_kind == "iq":
        # Samples may widen as they are read. Those stored wider than this take no more than the file.
        sample_bytes = np.dtype(np.float32 if wanted.is_real else np.complex64).itemsize
        wanted.caps.check_bytes(count * math.prod(wanted.model.shape or ()) * sample_bytes, "The recording")
    return [item for items in found for item in items]


def open_paths(
    paths: Sequence[Path], model: Model, options: Options = _OPTIONS, caps: Caps = _CAPS
) -> Iterator[Items]:
    """The recordings in some files, each opened when it is reached. The path `-` is standard input."""
    return _recordings([path_source(path) for path in paths], Wanted(model, options, caps))


def _plain_npy(
    body: Bytes | Sequence[Source], content_type: str, model: Model, leading_axes: int
) -> Array | None:
    """The usual body, which needs none of the general readers' work; otherwise None."""
    if not (isinstance(body, _BYTES) and body and declared(content_type, model.data_kind)[0] is Kind.NPY):
        return None
    values, is_iq = npy_view(body), model.data_kind == "iq"
    fits = values.shape[leading_axes:] == model.shape if is_iq else values.ndim == 1 and not leading_axes
    kinds = "biuf" if not is_iq else "f" if getattr(model, "real_samples", False) else "c"
    return values if fits and values.dtype.isnative and values.dtype.kind in kinds else None


def path_source(path: Path) -> Source:
    """A file on disk, a pipe, or standard input for `-`."""
    if path == Path("-"):
        return Part(STDIN, sys.stdin.buffer.read())
    return DiskFile(path) if path.is_file() else Part(path.as_posix(), path.read_bytes())


def _in_body(
    body: Bytes | Sequence[Source], content_type: str, wanted: Wanted, one_frame: bool = False
) -> list[Items]:
    kind, options = None, wanted.options
    if isinstance(body, _BYTES):
        kind, charset = declared(content_type, wanted.model.data_kind)
        # Clients often state UTF-8 whatever the file holds, and UTF-8 is tried first in any case.
        if charset and charset.lower() not in ("utf-8", "utf8") and not options.encoding:
            options = options.model_copy(update={"encoding": charset})
            wanted = Wanted(wanted.model, options, wanted.caps, every_column=wanted.every_column)
        body = [Part("", body)]
    if not body:
        raise InvalidInputError("The request holds no file.")
    return list(_recordings(body, wanted, kind=kind, one_frame=one_frame))


def _refuse_leftover(items: Items, wanted: Wanted) -> None:
    """A batch has no way to report samples that were left out, so it must hold whole frames."""
    if items.leftover:
        with naming(items.name):
            raise InvalidInputError(
                f"Expected whole frames of shape {wanted.model.shape}, and got "
                f"{counted(items.count, 'frame')} and {counted(items.leftover, 'sample')} more: the "
                "data are truncated, or have another frame length or number of channels."
            )


@dataclass(frozen=True, slots=True)
class _File:
    """Something that can be read, once it is known how many receivers it should hold."""

    name: str
    reader: Callable[[Wanted], Items | Stream]
    kind: Kind | None = None

    def open(self, wanted: Wanted) -> Items | Stream:
        with naming(self.name):
            return self.reader(wanted)

    def read(self, wanted: Wanted) -> Items:
        opened = self.open(wanted)
        with naming(self.name):
            items = cut_frames([opened], wanted) if isinstance(opened, Stream) else opened
        return replace(items, name=self.name)


def _recordings(
    sources: Sequence[Source], wanted: Wanted, *, kind: Kind | None = None, one_frame: bool = False
) -> Iterator[Items]:
    """`kind` is the declared format; `one_frame` says that several files can only be several receivers."""
    return _gathered(_files(sources, wanted, kind, in_archive=False), wanted, one_frame)


def _files(sources: Sequence[Source], wanted: Wanted, kind: Kind | None, in_archive: bool) -> list[_File]:
    sigmf, claimed = _sigmf_files(sources, wanted)
    files: list[_File] = []
    in_memory = sum(source.size for source in sources if isinstance(source, Part))
    for source in sources:
        if source in sigmf:
            files.append(sigmf[source])
        elif source.name not in claimed and not (in_archive and sigmf):  # SigMF allows other files beside it.
            share = source.size / in_memory if isinstance(source, Part) and in_memory else 1.0
            caps = replace(wanted.caps, share=wanted.caps.share * share)
            with naming(source.name):
                files += _plain_files(source, replace(wanted, caps=caps), kind, in_archive)
    return files


def _plain_files(source: Source, wanted: Wanted, kind: Kind | None, in_archive: bool) -> list[_File]:
    data_kind = wanted.model.data_kind
    if not source.size:
        raise InvalidInputError(f"The {'file' if source.name else 'body'} is empty.")
    kind = recognised(source, data_kind, wanted.options, kind)
    if kind is Kind.ARCHIVE:
        if in_archive:
            raise InvalidInputError("An archive within an archive is not read. Unpack the outer one.")
        members = _chosen_arrays(unpacked(source, wanted.caps), wanted.options)
        files = _files(members, wanted, None, in_archive=True)
        named = source.name and len(files) == 1
        return [replace(file, name=source.name) for file in files] if named else files
    module, function, takers = _READERS[kind]
    if data_kind not in takers:
        raise _unsupported(kind.value, wanted)
    reader = getattr(import_module(f"jodest.io.{module}"), function)
    return [_File(source.name, lambda asked: reader(source, replace(asked, caps=wanted.caps)), kind)]


def _chosen_arrays(members: list[Source], options: Options) -> list[Source]:
    """In a .npz file, each member is a variable. Names that differ only in a number are parts of a whole."""
    if any(member.suffix != ".npy" for member in members):
        return members
    names = [PurePosixPath(member.name).stem for member in members]
    if options.variable in names:
        return [members[names.index(options.variable)]]
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if options.variable is None and (numbered or options.layout == "per_receiver"):
        return members
    raise InvalidInputError(f"The file has the arrays {listed(names)}. Choose one with `variable=NAME`.")


def _sigmf_files(sources: Sequence[Source], wanted: Wanted) -> tuple[dict[Source, _File], set[str]]:
    """The recording that each leading SigMF file stands for, and the names of all the files that they use."""
    files: dict[Source, _File] = {}
    claimed: set[str] = set()
    leading = [source for suffix in _SIGMF_SUFFIXES for source in sources if source.suffix == suffix]
    if not leading:
        return files, claimed
    if wanted.model.data_kind != "iq":
        raise _unsupported("SigMF", wanted)
    from jodest.io.sigmf import Finder, read_sigmf

    finder = Finder(sources, wanted.caps)
    for source in leading:
        if source.name in claimed:
            continue
        is_collection = source.suffix == SIGMF_COLLECTION
        pairs = finder.collection(source) if is_collection else [finder.pair(source)]
        members = [_File(pair.meta.name, partial(read_sigmf, pair)) for pair in pairs]
        files[source] = _File(source.name, partial(_shared_out, members)) if is_collection else members[0]
        claimed.update(file.name for pair in pairs for file in (pair.meta, pair.dataset))
    return files, claimed


def _gathered(files: list[_File], wanted: Wanted, one_frame: bool) -> Iterator[Items]:
    layout = wanted.options.layout
    if any(file.kind is Kind.TOUCHSTONE for file in files) and len(wanted.frame_shape) == 3:
        yield _train_of_sweeps(files, wanted)
        return
    if wanted.model.data_kind == "iq" and (len(files) > 1 or layout == "per_receiver"):
        receivers = wanted.frame_shape[0]
        if one_frame or layout == "per_receiver":
            yield _shared_out(files, wanted)
            return
        if len(files) == receivers and layout is None and all(file.kind is Kind.RAW for file in files):
            raise InvalidInputError(
                f"These {receivers} raw files may hold one receiver each, or a recording each. "
                "Set `layout=per_receiver`, `layout=interleaved` or `layout=planar`."
            )
        try:
            first = files[0].read(wanted)
        except ChannelError:
            yield _shared_out(files, wanted)
            return
        yield first
        files = files[1:]
    yield from (file.read(wanted) for file in files)


def _shared_out(files: Sequence[_File], wanted: Wanted) -> Items:
    receivers = wanted.frame_shape[0]
    if receivers % len(files):
        raise ChannelError(
            f"Wrong number of channels: expected {counted(receivers, 'receiver')}, in one file or in a file "
            f"each, and got {len(files)} files: {listed([file.name for file in files], 5)}."
        )
    if len(files) == 1 < receivers and wanted.options.layout == "per_receiver":
        raise ChannelError(
            f"Wrong number of channels: expected a file for each of {receivers} receivers, and got one."
        )
    share = replace(wanted, files=wanted.files * len(files))
    name = ", ".join(file.name for file in files)
    opened = [file.open(share) for file in files]
    with naming(name):
        return replace(side_by_side(opened, share), name=name)


def _train_of_sweeps(files: Sequence[_File], wanted: Wanted) -> Items:
    """A Touchstone file holds one sweep, so each is a pulse."""
    if any(file.kind is not Kind.TOUCHSTONE for file in files):
        raise InvalidInputError("Expected a Touchstone file for each pulse, and no other files among them.")
    count, spare = divmod(len(files), wanted.pulses)
    if not count:
        raise InvalidInputError(
            f"Expected a Touchstone file for each of {wanted.pulses} pulses, and got {spare}."
        )

    def get(index: int) -> Item:
        train = files[index * wanted.pulses : (index + 1) * wanted.pulses]
        return Item(
            Observation(np.stack([file.read(wanted).get(0).observation.values for file in train], axis=1))
        )

    return Items(count, get, spare * wanted.frame_shape[-1], files[0].name)


def _unsupported(what: str, wanted: Wanted) -> UnsupportedFormatError:
    takes = {
        "iq": "receiver samples, as .npy, JSON, raw samples, SigMF, MATLAB, WAV or Touchstone",
        "series": "a series, as CSV, a workbook, Parquet, JSON, .npy or MATLAB",
    }
    return UnsupportedFormatError(f"This is {what}, and the detector takes {takes[wanted.model.data_kind]}.")
