"""What can be told of the default database without importing SQLAlchemy."""

import os
from pathlib import Path

SQLITE_FILE = "jodest.sqlite3"


def is_file(path: Path) -> bool:
    """`Path.is_file` raises for a folder that may not be entered, and for an overlong name."""
    return os.path.isfile(path)  # noqa: PTH113
