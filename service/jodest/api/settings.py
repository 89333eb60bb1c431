"""The settings that only the HTTP server has."""

import os
import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, SecretStr, field_validator

from jodest.service.settings import Settings

_MIB = 2**20
_SEGMENTS = re.compile(r"(/[\w~-][\w.~-]*)*", re.ASCII)
_OWN_SEGMENTS = ("v1", "docs", "console", "healthz", "readyz", "metrics", "openapi.json")


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def split_keys(keys: SecretStr | None) -> list[str]:
    listed = keys.get_secret_value().split(",") if keys else []
    return [key.strip() for key in listed if key.strip()]


class ServerSettings(Settings):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=1, le=256)
    threads: int | None = Field(None, ge=1, le=256)
    root_path: str = ""

    api_keys: SecretStr | None = None
    read_only_api_keys: SecretStr | None = None
    allow_no_keys: bool = False

    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_lower)] = "info"
    access_log: bool = True

    max_body_bytes: int = Field(256 * _MIB, ge=1024)
    max_json_bytes: int = Field(64 * _MIB, ge=1024)
    max_unpacked_bytes: int = Field(512 * _MIB, ge=1024)
    max_buffered_bytes: int = Field(1024 * _MIB, ge=1024)
    max_batch_items: int = Field(10_000, ge=1)
    max_posterior_items: int = Field(256, ge=1)
    max_simulated_values: int = Field(2**24, ge=1024)
    max_queue: int = Field(256, ge=0)
    body_timeout_s: float = Field(60, gt=0, allow_inf_nan=False)
    shutdown_timeout_s: int = Field(20, ge=0)

    @field_validator("root_path")
    @classmethod
    def _is_a_prefix(cls, value: str) -> str:
        prefix = f"/{value.strip('/')}".rstrip("/")
        if not _SEGMENTS.fullmatch(prefix):
            raise ValueError("expected a path such as /jodest, of letters, digits and . _ ~ -")
        # A gateway may or may not strip the prefix, so the two cases must be told apart.
        if prefix and prefix.split("/")[1] in _OWN_SEGMENTS:
            raise ValueError("the service's own routes begin like that; choose another prefix")
        return prefix

    @field_validator("api_keys", "read_only_api_keys")
    @classmethod
    def _holds_keys(cls, value: SecretStr | None) -> SecretStr | None:
        keys = split_keys(value)
        if value and not keys:
            raise ValueError("it is set but holds no key; list keys with commas between them")
        if not all(key.isascii() and key.isprintable() and " " not in key for key in keys):
            raise ValueError("a key holds printable ASCII and no spaces; put commas between keys")
        return value

    @property
    def detection_threads(self) -> int:
        if self.threads:
            return self.threads
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
