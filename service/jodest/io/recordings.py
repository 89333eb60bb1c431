"""Sorts files into recordings: archives are opened, SigMF files paired, and receivers put side by side."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath

from jodest.core import InvalidInputError
from jodest.io.archive import unpacked
from jodest.io.json_body import read_json
from jodest.io.matlab import read_matlab
from jodest.io.npy import read_npy
from jodest.io.receivers import side_by_side
from jodest.io.samples import read_raw
from jodest.io.sigmf.files import COLLECTION, DATA, META, Finder, Pair
from jodest.io.sigmf.recording import read_recording
from jodest.io.sniff import Kind, recognised
from jodest.io.sources import Part, Source, naming
from jodest.io.table.series import read_csv
from jodest.io.types import (
    ChannelError,
    Items,
    Options,
    UnsupportedFormatError,
    Wanted,
    counted,
    listed,
)
from jodest.io.wav import read_wav

_READERS = {
    "iq": {
        Kind.JSON: read_json,
        Kind.NPY: read_npy,
        Kind.MATLAB: read_matlab,
        Kind.RAW: read_raw,
        Kind.WAV: read_wav,
    },
    "series": {Kind.JSON: read_json, Kind.NPY: read_npy, Kind.MATLAB: read_matlab, Kind.CSV: read_csv},
}


@dataclass(frozen=True, slots=True)
class _File:
    """Something that can be read, once it is known how many receivers it should hold."""

    name: str
    reader: Callable[[Wanted], Items]
    is_raw: bool = False

    def read(self, wanted: Wanted) -> Items:
        with naming(self.name):
            items = self.reader(wanted)
        return replace(items, name=items.name or self.name)


def recordings(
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
    kind = kind or recognised(source, data_kind, wanted.options)
    if kind is Kind.ARCHIVE:
        if in_archive:
            raise InvalidInputError("An archive within an archive is not read. Unpack the outer one.")
        members = _chosen_arrays(unpacked(source, wanted.caps), wanted.options)
        files = _files(members, wanted, None, in_archive=True)
        named = source.name and len(files) == 1
        return [replace(file, name=source.name) for file in files] if named else files
    if kind not in _READERS[data_kind]:
        raise _unsupported(kind.value, wanted)
    reader = _READERS[data_kind][kind]
    return [
        _File(source.name, lambda asked: reader(source, replace(asked, caps=wanted.caps)), kind is Kind.RAW)
    ]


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
    leading = [source for suffix in (COLLECTION, META, DATA) for source in sources if source.suffix == suffix]
    if not leading:
        return files, claimed
    if wanted.model.data_kind != "iq":
        raise _unsupported("SigMF", wanted)
    finder = Finder(sources, wanted.caps)
    for source in leading:
        if source.name in claimed:
            continue
        if source.suffix == COLLECTION:
            pairs = finder.collection(source)
            files[source] = _File(source.name, partial(_read_collection, pairs))
        else:
            pairs = [finder.pair(source)]
            files[source] = _pair_file(pairs[0])
        claimed.update(file.name for pair in pairs for file in (pair.meta, pair.dataset))
    return files, claimed


def _pair_file(pair: Pair) -> _File:
    return _File(pair.meta.name, partial(read_recording, pair.metadata, pair.dataset))


def _read_collection(pairs: Sequence[Pair], wanted: Wanted) -> Items:
    return _shared_out([_pair_file(pair) for pair in pairs], wanted)


def _gathered(files: list[_File], wanted: Wanted, one_frame: bool) -> Iterator[Items]:
    layout = wanted.options.layout
    if wanted.model.data_kind == "iq" and (len(files) > 1 or layout == "per_receiver"):
        receivers = wanted.frame_shape[0]
        if one_frame or layout == "per_receiver":
            yield _shared_out(files, wanted)
            return
        if len(files) == receivers and layout is None and all(file.is_raw for file in files):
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
    return side_by_side([file.read(share) for file in files], wanted)


def _unsupported(what: str, wanted: Wanted) -> UnsupportedFormatError:
    takes = {
        "iq": "receiver samples, as .npy, JSON, raw IQ, SigMF, MATLAB or WAV",
        "series": "a series, as CSV, JSON, .npy or MATLAB",
    }
    return UnsupportedFormatError(f"This is {what}, and the detector takes {takes[wanted.model.data_kind]}.")
