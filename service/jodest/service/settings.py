"""Settings that the server and the command line share. Each is also a `JODEST_*` variable."""

import os
from pathlib import Path
from typing import Any, Self

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from jodest.core import InvalidInputError


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "jodest"


class Settings(BaseSettings):
    """docs/deployment.md and docs/limits.md explain them."""

    model_config = SettingsConfigDict(
        env_prefix="JODEST_", env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    data_dir: Path = Field(default_factory=_default_data_dir)
    """Holds the SQLite database, unless `database_url` names another."""
    database_url: SecretStr | None = None
    database_wait_s: float = Field(60, ge=0)
    """How long start-up waits for a database server that does not answer yet."""
    plugins: str = ""
    """Modules or .py files that register models, separated by commas."""

    dask_scheduler: str | None = None
    calibration_workers: int | None = Field(None, ge=0, le=1024)
    """Processes for a calibration's trials. None is one for each core; 0 runs them in a thread."""
    calibration_niceness: int = Field(19, ge=0, le=19)

    poll_interval_s: float = Field(0.5, ge=0.01, le=3600)
    """How often a process looks for the changes and jobs of the others."""
    job_lease_s: float = Field(10, ge=0.1, le=3600)
    """A job whose owner has been silent for this long is taken over."""

    max_detectors: int = Field(100, ge=0)
    """The built-in ones are not counted."""
    max_queued_jobs: int = Field(32, ge=1)
    max_background_bytes: int = Field(256 * 2**20, ge=1, le=500 * 2**20)

    @field_validator("data_dir")
    @classmethod
    def _expand_home(cls, folder: Path) -> Path:
        return Path(os.path.expanduser(folder))  # noqa: PTH111 (Path's own raises where there is no home)

    def secret_database_url(self) -> str | None:
        """With its password."""
        return self.database_url.get_secret_value() if self.database_url else None

    @classmethod
    def load(cls, **options: Any) -> Self:
        """Options that are None are left to the environment."""
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            # Never the value itself, which may be a secret.
            faults = [
                f"JODEST_{str(fault['loc'][0]).upper()}: {fault['msg']}" if fault["loc"] else fault["msg"]
                for fault in error.errors()
            ]
            raise InvalidInputError("; ".join(faults)) from None
