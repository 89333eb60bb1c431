"""The schema. A change here needs a revision in migrations/versions, and a new `opening.REVISION`."""

from sqlalchemy import (
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
)

metadata = MetaData()

detectors = Table(
    "detectors",
    metadata,
    Column("name", String(64), primary_key=True),
    Column("builtin", Boolean, nullable=False),
    Column("definition_hash", String(64), nullable=False),
    Column("calibration_id", String(64), ForeignKey("calibrations.id", name="active_calibration")),
    Column("definition", Text, nullable=False),
)

calibrations = Table(
    "calibrations",
    metadata,
    Column("sequence", Integer, primary_key=True),
    Column("id", String(64), nullable=False, unique=True),
    Column("detector", String(64), nullable=False),
    # The jobs of a deleted detector stay readable by id, but a new detector of that name does not own them.
    Column("orphaned", Boolean, nullable=False, default=False),
    Column("definition_hash", String(64), nullable=False),
    Column("origin", String(16), nullable=False),
    Column("status", String(16), nullable=False),
    Column("progress", Double, nullable=False, default=0.0),
    Column("idempotency_key", String(255)),
    Column("trials_id", String(64)),
    Column("lease_token", String(32)),
    Column("lease_until", Double),
    Column("attempts", Integer, nullable=False, default=0),
    # Times are seconds since 1970, by the database's clock.
    Column("created_at", Double, nullable=False),
    Column("started_at", Double),
    Column("finished_at", Double),
    Column("request", Text, nullable=False),
    Column("error", Text),
    Column("calibration", Text),
    Index("calibrations_by_detector", "detector", "sequence"),
    Index("calibrations_by_status", "status"),
)

# Large values have tables of their own: SQLite rewrites a whole row to change one column.
backgrounds = Table(
    "backgrounds",
    metadata,
    Column("detector", String(64), ForeignKey("detectors.name", ondelete="CASCADE"), primary_key=True),
    Column("frames", LargeBinary, nullable=False),
)

kept_trials = Table(
    "kept_trials",
    metadata,
    Column("id", String(64), ForeignKey("calibrations.id", ondelete="CASCADE"), primary_key=True),
    Column("trials", LargeBinary, nullable=False),
)
