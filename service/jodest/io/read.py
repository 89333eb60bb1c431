"""The ways in: a body with one item, a body with a batch, and files on disk."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from jodest.core import Array, InvalidInputError, Model, Observation
from jodest.io.npy import npy_view
from jodest.io.recordings import recordings
from jodest.io.sniff import Kind, declared
from jodest.io.sources import DiskFile, Part, Source, naming
from jodest.io.types import Bytes, Caps, Item, Items, Options, Wanted, counted

STDIN = "standard input"
_BYTES = bytes, bytearray, memoryview
_OPTIONS, _CAPS = Options(), Caps()


def read_one(
    body: Bytes | Sequence[Source],
    content_type: str,
    model: Model,
    options: Options = _OPTIONS,
    caps: Caps = _CAPS,
) -> Item:
    if (values := _plain_npy(body, content_type, model, leading_axes=0)) is not None:
        return Item(Observation(values))

    wanted = Wanted(model, options, caps)
    return only_item(list(_whole_recordings(body, content_type, wanted, one_frame=True)), wanted)


def only_item(found: Sequence[Items], wanted: Wanted) -> Item:
    """The one frame or series of some recordings."""
    model, caps = wanted.model, wanted.caps
    for items in found:
        _refuse_leftover(items, wanted)
    count = sum(items.count for items in found)
    if count != 1:
        caps.check_items(min(count, 1))
        what = f"series, and got {count:,}"
        if model.data_kind == "iq":
            what = (
                f"frame of shape {model.shape}, and got {count:,}, or another datatype or number of channels"
            )
        raise InvalidInputError(f"Expected one {what}. Send several to detect-batch.")
    return next(items for items in found if items.count).get(0)


def read_batch(
    body: Bytes | Sequence[Source],
    content_type: str,
    model: Model,
    options: Options = _OPTIONS,
    caps: Caps = _CAPS,
) -> list[Item]:
    if (values := _plain_npy(body, content_type, model, leading_axes=1)) is not None:
        caps.check_items(len(values))
        return [Item(Observation(item)) for item in values]

    found = list(_whole_recordings(body, content_type, Wanted(model, options, caps, every_column=True)))
    caps.check_items(sum(items.count for items in found))
    return [item for items in found for item in items]


def open_paths(
    paths: Sequence[Path], model: Model, options: Options = _OPTIONS, caps: Caps = _CAPS
) -> Iterator[Items]:
    """The recordings in some files, each opened when it is reached. The path `-` is standard input."""
    return recordings([path_source(path) for path in paths], Wanted(model, options, caps))


def _plain_npy(
    body: Bytes | Sequence[Source], content_type: str, model: Model, leading_axes: int
) -> Array | None:
    """The usual body, which needs none of the general readers' work; otherwise None."""
    if not (isinstance(body, _BYTES) and body and declared(content_type, model.data_kind)[0] is Kind.NPY):
        return None
    values, is_iq = npy_view(body), model.data_kind == "iq"
    fits = values.shape[leading_axes:] == model.shape if is_iq else values.ndim == 1 and not leading_axes
    return values if fits and values.dtype.isnative and (values.dtype.kind == "c") == is_iq else None


def path_source(path: Path) -> Source:
    """A file on disk, a pipe, or standard input for `-`."""
    if path == Path("-"):
        return Part(STDIN, sys.stdin.buffer.read())
    return DiskFile(path) if path.is_file() else Part(path.as_posix(), path.read_bytes())


def _whole_recordings(
    body: Bytes | Sequence[Source], content_type: str, wanted: Wanted, one_frame: bool = False
) -> Iterator[Items]:
    """A request has no way to report samples that were left out, so it must hold whole frames."""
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
    for items in recordings(body, wanted, kind=kind, one_frame=one_frame):
        _refuse_leftover(items, wanted)
        yield items


def _refuse_leftover(items: Items, wanted: Wanted) -> None:
    if items.leftover:
        with naming(items.name):
            raise InvalidInputError(
                f"Expected whole frames of shape {wanted.frame_shape}, and got "
                f"{counted(items.count, 'frame')} and {counted(items.leftover, 'sample')} more: the "
                "data are truncated, or have another frame length or number of channels."
            )
