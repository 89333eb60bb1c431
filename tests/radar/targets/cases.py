"""Detectors for the field simulator's harbour, and what became of their answers."""

import functools
import json
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

import jodest
from benchmarks.field_conditions.simulator import ALPHA, HARBOUR, MAX_COST, outside_ellipse, record


@functools.cache
def _calibrated(model_json, max_cost):
    detector = jodest.Detector({"model": json.loads(model_json)})
    return detector.calibrate(alpha=ALPHA, max_cost=max_cost, trials=1000, seed=1, workers=0, progress=False)


def calibrated(model=HARBOUR, max_cost=MAX_COST):
    return _calibrated(json.dumps(model), max_cost)


def holds(entry, truth):
    return not outside_ellipse(entry.estimate.position_m, entry.estimate.covariance_m2, truth)


def codes(result):
    return {warning.code for warning in result.warnings}


def at_most(rate, trials):
    """The count that a true rate exceeds once in a thousand runs."""
    return binom.isf(1e-3, trials, rate)


class Tally(NamedTuple):
    results: list
    truth: np.ndarray
    found: int
    """Targets within the 99.9% ellipse of an H1r answer."""
    wrong: int
    """H1r answers whose ellipse holds no target."""
    unwarned: int
    normalised_errors: np.ndarray
    """eᵀC⁻¹e for each target found."""


def tally(results, truth):
    wrong, unwarned, errors = 0, 0, []
    for result, targets in zip(results, truth, strict=True):
        entries = [entry for entry in result.detections or [result] if entry.decision == "H1r"]
        ghosts = sum(not any(holds(entry, target) for target in targets) for entry in entries)
        wrong, unwarned = wrong + ghosts, unwarned + ghosts * (not result.warnings)
        for target in targets:
            estimates = [entry.estimate for entry in entries if holds(entry, target)]
            if estimates:
                error = target - estimates[0].position_m
                errors.append(error @ np.linalg.solve(estimates[0].covariance_m2, error))
    return Tally(results, truth, len(errors), wrong, unwarned, np.array(errors))


def in_the_field(frames, model=HARBOUR, max_cost=MAX_COST, max_detections=None, **conditions):
    recording = record(frames, 1, model, **conditions)
    results = calibrated(model, max_cost).detect_batch(recording.frames, max_detections=max_detections)
    return tally(results, recording.truth)


def assert_covariance_is_true(normalised_errors, dimensions=2):
    """The mean of n χ² variables has the standard deviation √(2d/n)."""
    assert abs(normalised_errors.mean() - dimensions) < 3.5 * np.sqrt(2 * dimensions / len(normalised_errors))
