"""Runs a case's frames through the library, and counts what became of them."""

import functools
import json
import time
import zlib

import numpy as np

import jodest
from benchmarks.field_conditions.simulator import ALPHA, HARBOUR, MAX_COST, outside_ellipse, record

_CALIBRATION_TRIALS = 2000
# A rate of about α needs more frames than the other figures do.
EMPTY_PER_TARGET_FRAME = 5


@functools.cache
def _calibrated(model_json):
    detector = jodest.Detector({"model": json.loads(model_json)})
    return detector.calibrate(
        alpha=ALPHA, max_cost=MAX_COST, trials=_CALIBRATION_TRIALS, seed=1, workers=0, progress=False
    )


def calibrated(model):
    """The model's detector, at the table's α and limit on C_o."""
    return _calibrated(json.dumps(model))


def measure(case, frames):
    """The case's figures by name. Shares are of all frames; errors are those of the H1r answers."""
    detector, seed = calibrated(case.model), case.seed or zlib.crc32(case.name.encode())
    recording = record(case.repeats * frames, seed, case.model, **case.conditions)
    results = detector.detect_batch(recording.frames, max_detections=case.max_detections)
    figures = _of_targets(results, recording.truth)
    if case.counts_false_alarms:
        conditions = case.conditions | {"targets": 0}
        empty = record(EMPTY_PER_TARGET_FRAME * frames, seed + 1, case.model, **conditions)
        results = detector.detect_batch(empty.frames)
        figures["false_alarms"] = np.mean([each.detected for each in results])
        figures["unwarned_false_alarms"] = np.mean([each.detected and not each.warnings for each in results])
    return figures


def time_ratios(case, frames=100, rounds=5):
    """The CPU time of the case's frames over that of plain ones: with no target, and with one. Frames are
    sent singly. Each counts at its best of several turns."""
    ratios = []
    for targets in (0, 1):
        plain = calibrated(HARBOUR), record(frames, 0, targets=targets).frames
        stated = (
            calibrated(case.model),
            record(frames, 0, case.model, targets=targets, **case.conditions).frames,
        )
        turns = [[_seconds(*work) for work in (plain, stated)] for _ in range(rounds)]
        baseline, seconds = np.min(turns, axis=0).mean(axis=1)
        ratios.append(seconds / baseline)
    return ratios


def _seconds(detector, frames):
    stamps = [time.process_time()]
    for frame in frames:
        detector.detect(frame)
        stamps.append(time.process_time())
    return np.diff(stamps)


def _of_targets(results, truths):
    errors, costs, found, ghosts, outside = [], [], [], [], []
    for result, truth in zip(results, truths, strict=True):
        entries = [result] if result.detections is None else result.detections
        trusted = [entry for entry in entries if entry.decision == "H1r"]
        inside = np.array([[not _misses(entry, point) for point in truth] for entry in trusted], bool)
        inside = inside.reshape(len(trusted), len(truth))
        found.append(inside.any(axis=0).mean())
        ghosts.append((~inside.any(axis=1)).sum())
        if result.detected:
            outside.append(all(_misses(result, point) for point in truth))
        errors += [((truth - entry.estimate.position_m) ** 2).sum(axis=1).min() for entry in trusted]
        costs += [entry.posterior_cost for entry in trusted]
    wrong, warned = np.array(ghosts) > 0, np.array([bool(result.warnings) for result in results])
    codes = [{warning.code for warning in result.warnings} for result in results]
    return {
        "detected": np.mean([result.detected for result in results]),
        "reliable": np.mean([result.reliable for result in results]),
        "found": np.mean(found),
        "ghosts": np.mean(ghosts),
        "wrong": wrong.mean(),
        "wrong_unwarned": (wrong & ~warned).mean(),
        "outside": np.mean(outside) if outside else None,
        "warned": warned.mean(),
        "told_of_more": np.mean(["multiple_targets" in each for each in codes]),
        "error_m": np.sqrt(np.mean(errors)) if errors else None,
        "error_over_cost": np.mean(np.divide(errors, costs)) if errors else None,
    }


def _misses(entry, point):
    return outside_ellipse(entry.estimate.position_m, entry.estimate.covariance_m2, point)
