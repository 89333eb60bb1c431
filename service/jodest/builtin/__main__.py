"""Makes the built-in detectors' calibrations: `python -m jodest.builtin [NAME...]`."""

import io
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jodest import builtin
from jodest.calibration import CalibrationRequest, Executor, LocalExecutor, calibrate
from jodest.changepoint import builtin as changepoint
from jodest.definition import parse_definition

_RADAR: dict[str, Any] = {"rule": "two_step", "alpha": 1e-3, "reliable_fraction": 0.5, "precision": 0.1}
# Trials that would add more than this to every installation are left out.
_MAX_TRIALS_BYTES = 2 * 2**20


def request_for(name: str) -> CalibrationRequest:
    """The seed is the default, so that a user's request with none is answered from the bundled trials."""
    if name not in changepoint.DEFINITIONS:
        return CalibrationRequest(**_RADAR)
    # A trial of `series` costs a hundred times as much as the others'.
    return CalibrationRequest(**changepoint.CALIBRATION, precision=0.1 if name == "series" else 0.05)


def bundle(name: str, request: CalibrationRequest, executor: Executor, folder: Path = builtin.FOLDER) -> str:
    """Calibrates one built-in detector, writes its files and says what was done."""
    definition = parse_definition(builtin.DEFINITIONS[name])
    calibration, cached = calibrate(
        definition.factory, request, executor=executor, definition_hash=definition.hash
    )
    text = json.dumps(calibration.to_dict(), allow_nan=False, ensure_ascii=False)
    (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")

    with np.load(io.BytesIO(cached.to_bytes())) as arrays:
        np.savez_compressed(packed := io.BytesIO(), **arrays)
    file, trials = folder / f"{name}.npz", packed.getvalue()
    file.unlink(missing_ok=True)
    if len(trials) <= _MAX_TRIALS_BYTES:
        file.write_bytes(trials)
    fate = "kept" if file.exists() else "left out"
    return f"{name}: {calibration.result.trials}; {len(trials):,} bytes of trials {fate}"


if __name__ == "__main__":
    for name in sys.argv[1:] or builtin.DEFINITIONS:
        print(bundle(name, request_for(name), LocalExecutor(niceness=10)), flush=True)
