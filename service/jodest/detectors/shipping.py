"""Makes the built-in detectors' calibrations: `python -m jodest.detectors.shipping [NAME...]`."""

import json
import sys
from typing import Any

from jodest.calibration import CalibrationRequest, Executor, LocalExecutor, calibrate
from jodest.changepoint import builtin as changepoint
from jodest.detectors import builtin

_RADAR: dict[str, Any] = {"rule": "two_step", "alpha": 1e-3, "reliable_fraction": 0.5}


def request_for(name: str) -> CalibrationRequest:
    return CalibrationRequest(**(changepoint.CALIBRATION if name in changepoint.DEFINITIONS else _RADAR))


def ship(name: str, request: CalibrationRequest, executor: Executor) -> None:
    blueprint = builtin.blueprint(name)
    calibration, kept = calibrate(
        blueprint.recipe, request, executor=executor, definition_hash=blueprint.hash
    )
    text = json.dumps(calibration.to_dict(), allow_nan=False, ensure_ascii=False)
    (builtin.FOLDER / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    print(f"{name}: {calibration.result.trials} kept {len(kept.to_bytes())}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or builtin.DEFINITIONS:
        ship(name, request_for(name), LocalExecutor())
