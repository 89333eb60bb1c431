"""What every reply of the service has in common."""

from pydantic import BaseModel, ConfigDict, Field


class Reply(BaseModel):
    """Immutable. Fields that a newer service adds are kept, and readable as attributes."""

    model_config = ConfigDict(extra="allow", frozen=True, populate_by_name=True, serialize_by_alias=True)


class Caveat(Reply):
    """The data or the definition contradict the model, so the calibration may not hold."""

    code: str
    message: str


class Thresholds(Reply):
    log_gamma: float | None = None
    """Evidence above this is a detection."""
    lambda_: float | None = Field(None, alias="lambda")
    """A posterior cost up to this is reliable; None is no limit."""
