"""The fields of .sigmf-meta and .sigmf-collection files that bear on the samples."""

from typing import Annotated, Any, TypeVar

from pydantic import AliasPath, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jodest.core import InvalidInputError
from jodest.io.json_body import parse_json
from jodest.io.sources import Source
from jodest.io.types import Caps, quoted

Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", defer_build=True)


class Globals(_Core):
    datatype: str
    version: str = "1"
    sample_rate: float | None = Field(None, gt=0, allow_inf_nan=False)
    num_channels: Count = 1
    offset: Count = 0
    trailing_bytes: Count = 0
    dataset: str | None = None
    metadata_only: bool = False
    sha512: str | None = None


class Capture(_Core):
    sample_start: Count = 0
    header_bytes: Count = 0
    global_index: Count | None = None
    datetime: str | None = None
    frequency: float | None = None


class Metadata(BaseModel, defer_build=True):
    globals: Globals = Field(alias="global")
    captures: list[Capture] = Field([], fail_fast=True)


class Stream(BaseModel, defer_build=True):
    name: str
    hash: str | None = None


def _from_tuple(stream: Any) -> Any:
    return dict(zip(("name", "hash"), stream, strict=False)) if isinstance(stream, list) else stream


class Collection(BaseModel, defer_build=True):
    streams: list[Annotated[Stream, BeforeValidator(_from_tuple)]] = Field(
        validation_alias=AliasPath("collection", "core:streams"), min_length=1, fail_fast=True
    )


_Model = TypeVar("_Model", bound=BaseModel)


def parsed(model: type[_Model], source: Source, caps: Caps) -> _Model:
    try:
        return model.model_validate(parse_json(source, caps))
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = quoted(".".join(map(str, fault["loc"])) or "top level")
        raise InvalidInputError(f"Expected SigMF metadata, but at {where}: {fault['msg']}.") from None
