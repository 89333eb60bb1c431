"""Detectors, calibrations, backgrounds and cached trials."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    """Creates every table."""
    op.create_table(
        "calibrations",
        sa.Column("sequence", sa.Integer, primary_key=True),
        sa.Column("id", sa.String(64), nullable=False, unique=True),
        sa.Column("detector", sa.String(64), nullable=False),
        sa.Column("orphaned", sa.Boolean, nullable=False),
        sa.Column("definition_hash", sa.String(64), nullable=False),
        sa.Column("origin", sa.String(16), nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("idempotency_key", sa.String(255)),
        sa.Column("trials_id", sa.String(64)),
        sa.Column("lease_token", sa.String(32)),
        sa.Column("lease_until", sa.Double),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("started_at", sa.Double),
        sa.Column("finished_at", sa.Double),
        sa.Column("request", sa.Text, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("calibration", sa.Text),
    )
    op.create_index("calibrations_by_detector", "calibrations", ["detector", "sequence"])
    op.create_index("calibrations_by_status", "calibrations", ["status"])
    op.create_table(
        "detectors",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("builtin", sa.Boolean, nullable=False),
        sa.Column("definition_hash", sa.String(64), nullable=False),
        sa.Column(
            "calibration_id", sa.String(64), sa.ForeignKey("calibrations.id", name="active_calibration")
        ),
        sa.Column("definition", sa.Text, nullable=False),
    )
    op.create_table(
        "backgrounds",
        sa.Column(
            "detector", sa.String(64), sa.ForeignKey("detectors.name", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("frames", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "kept_trials",
        sa.Column(
            "id", sa.String(64), sa.ForeignKey("calibrations.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("trials", sa.LargeBinary, nullable=False),
    )
