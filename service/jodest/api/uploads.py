"""From a request's body to observations."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from starlette.requests import Request

from jodest.api.intake import header, media_type
from jodest.api.multipart import split_files
from jodest.api.problems import ProblemError
from jodest.api.runtime import runtime_of
from jodest.core import LimitError, Model
from jodest.io import Caps, Options, Part
from jodest.io.types import Bytes

Read = TypeVar("Read")

NPY = "application/x-npy"
BINARY = "application/octet-stream"
MULTIPART = "multipart/form-data"


def decode(
    reader: Callable[[Bytes | Sequence[Part], str, Model, Options, Caps], Read],
    request: Request,
    body: Bytes,
    model: Model,
    options: Options,
) -> Read:
    content_type = header(request.scope, b"content-type")
    try:
        source = split_files(body, content_type) if media_type(request.scope) == MULTIPART else body
        return reader(source, content_type, model, options, runtime_of(request).caps)
    except LimitError as error:
        raise ProblemError("too_large", str(error)) from None
