"""The benchmark of field conditions: its simulator against the product's, and some of its rows."""

import ast
import inspect

import numpy as np
import pytest

from benchmarks.field_conditions import cases, simulator
from benchmarks.field_conditions.measurement import calibrated, measure
from benchmarks.field_conditions.simulator import ALPHA, HARBOUR, record
from tests.radar.scenes import build


def test_the_simulator_imports_nothing_of_the_product():
    nodes = list(ast.walk(ast.parse(inspect.getsource(simulator))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {module.split(".")[0] for module in modules} == {"dataclasses", "typing", "numpy", "scipy"}


def test_both_simulators_give_echoes_of_the_same_strength():
    model = build(HARBOUR)
    theirs, ours = model.simulate(np.random.default_rng(0), 150, True).data, record(150, 0).frames
    first, second = (model.evidence(frames).log_likelihood_ratio for frames in (theirs, ours))
    assert first.mean() == pytest.approx(second.mean(), abs=3 * np.sqrt((first.var() + second.var()) / 150))


@pytest.mark.parametrize("noise_model", ["white", pytest.param("adaptive", marks=pytest.mark.acceptance)])
def test_false_alarms_in_spiky_clutter_are_warned_of(noise_model):
    detector = calibrated(HARBOUR if noise_model == "white" else cases.ADAPTIVE)
    results = detector.detect_batch(record(100, 1, targets=0, sea_clutter_db=-2).frames)
    alarms = [{warning.code for warning in result.warnings} for result in results if result.detected]
    assert sum("spiky_clutter" in codes for codes in alarms) >= 5
    assert alarms.count(set()) <= 3 * ALPHA * len(results)


def test_weak_targets_in_plain_noise_are_not_taken_for_clutter():
    results = calibrated(HARBOUR).detect_batch(record(200, 2, gain_db=-8).frames)
    spiky = [result for result in results if any(each.code == "spiky_clutter" for each in result.warnings)]
    # They are far weaker than stated, so each takes the laxer test, which a tenth of them may fail.
    assert len(spiky) <= 0.1 * len(results)


@pytest.mark.acceptance
@pytest.mark.parametrize("name", ["A filter that passes 90%", "1% of impulses, 20 dB over the noise"])
def test_noise_that_is_not_white_raises_few_unwarned_false_alarms(name):
    (case,) = (case for case in cases.UNSTATED if case.name == name)
    figures = measure(case, 100)
    assert figures["unwarned_false_alarms"] <= ALPHA < 2 * ALPHA < figures["false_alarms"]
