"""Parameters that several routes share."""

from typing import Annotated

from fastapi import Depends, Path, Request

from jodest.api.documents import parse_query
from jodest.api.runtime import Runtime, runtime_of
from jodest.schema import Document
from jodest.service import NAME_PATTERN


def detector_name(*examples: str) -> object:
    # The pattern is only documented here: the service checks it, and a name that cannot exist is a 404.
    return Path(
        description="The detector's name: 1 to 64 letters, digits, `.`, `_` or `-`.",
        openapi_examples={example: {"value": example} for example in examples},
        json_schema_extra={"pattern": NAME_PATTERN},
    )


async def _runtime(request: Request) -> Runtime:
    return runtime_of(request)


async def _refuse_query(request: Request) -> None:
    parse_query(Document, request.scope["query_string"])


AnyName = Annotated[str, detector_name("mean-shift", "paper-2x2", "my-radar")]
OwnName = Annotated[str, detector_name("my-radar")]
Running = Annotated[Runtime, Depends(_runtime)]
NO_QUERY = [Depends(_refuse_query)]
