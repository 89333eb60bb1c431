"""An export whose calibration and trials are in format 2. The file is frozen: never make it again."""

from pathlib import Path

import jodest

FROZEN = Path(__file__).with_name("format-2") / "quay.jodest"


def test_format_2_opens_whole():
    detector = jodest.load(FROZEN)
    assert detector.definition.hash == "03b0d6535b69b5927d919023dfd78554e0abfbedce97330ca5fd16c52b78919b"
    assert (detector.name, detector.job.request.max_error_m) == ("quay", 2000)
    thresholds = detector.calibration.thresholds
    assert (thresholds.log_gamma, thresholds.lambda_) == (-15.453756157776995, 2000**2)
    assert detector.detect(detector.simulate(seed=1).data).detected

    # While the statistic is still the one that it was made for, its trials give the same thresholds again.
    again = detector.calibrate(0.1, trials=100, max_error_m=2000, seed=1, workers=0, progress=False)
    assert detector.outdated or (again.job.origin, again.calibration.thresholds) == (
        "kept_trials",
        thresholds,
    )
