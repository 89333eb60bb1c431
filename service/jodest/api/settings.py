"""The settings that only the HTTP server has."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, SecretStr, field_validator

from jodest.service.settings import Settings

_MIB = 2**20
_USUAL_MEMORY_BYTES = 2048 * _MIB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SEGMENTS = re.compile(r"(/[\w~-][\w.~-]*)*", re.ASCII)
_OWN_SEGMENTS = ("v1", "docs", "console", "healthz", "readyz", "metrics", "openapi.json")


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def split_keys(keys: SecretStr | None) -> list[str]:
    """The keys in a variable that lists them with commas."""
    listed = keys.get_secret_value().split(",") if keys else []
    return [key.strip() for key in listed if key.strip()]


def _available_memory(workers: int) -> list[int]:
    """Each limit on one worker's memory: its share of the machine's and of the container's, and its own."""
    shared = []
    for file in map(Path, _CONTAINER_LIMITS):
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit.
            shared.append(int(file.read_bytes()))
    own = []
    if sys.platform != "win32":
        import resource

        shared.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [limit // workers for limit in shared] + [limit for limit in own if limit > 0]


class ServerSettings(Settings):
    """Each is also a `JODEST_*` variable. docs/api.md and docs/limits.md explain them."""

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

    max_memory_bytes: int | None = Field(None, ge=16 * _MIB)
    memory_wait_s: float = Field(10, ge=0)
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
    def memory_budget(self) -> int:
        """What one process's requests may hold together. The other half is for its code and its detectors."""
        return self.max_memory_bytes or min(
            [_USUAL_MEMORY_BYTES, *(limit // 2 for limit in _available_memory(self.workers))]
        )

    @property
    def detection_threads(self) -> int:
        """By default, one for each core that the process may use."""
        if self.threads:
            return self.threads
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
