"""How a model's findings become a reply, on a model whose findings are given."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jodest
from jodest import registry
from jodest.core import Caveat, Finding
from jodest.export import Export
from tests.calibration.models import Gauge, GaugeSpec

QUICK = {"alpha": 0.1, "trials": 200, "workers": 0, "progress": False}
LIMIT = 2.0


class Listing(Gauge):
    max_detections, detections_are = 5, "targets"
    found = None

    def detect_all(self, observations, query):
        return [replace(each, detections=self.found) for each in super().detect_all(observations, query)]


class ListingSpec(GaugeSpec):
    kind: Literal["listing"] = "listing"

    def build(self, cost, background):
        return Listing(self)


@pytest.fixture(scope="module")
def detector():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "_kinds", registry.model_kinds())
        jodest.register_model(ListingSpec)
        yield jodest.Detector({"model": {"kind": "listing"}}).calibrate(max_cost=LIMIT, **QUICK)


def answer(detector, found, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Listing, "found", found)
        return detector.detect([20.0, 1.0], **options)


def codes(result):
    return [warning.code for warning in result.warnings]


@given(
    figures=st.lists(
        st.tuples(st.integers(1, 99), st.floats(0, 4)), max_size=7, unique_by=lambda pair: pair[0]
    ),
    count=st.integers(1, 5),
)
def test_the_strongest_are_listed_in_their_own_order_each_with_its_verdict(detector, figures, count):
    found = [Finding(ratio, ratio, cost, {"theta": ratio}) for ratio, cost in figures]
    result = answer(detector, found, max_detections=count)
    weakest = min(sorted((ratio for ratio, _ in figures), reverse=True)[:count], default=0)
    assert [(each.estimate.theta, each.reliable) for each in result.detections] == [
        (ratio, cost <= LIMIT) for ratio, cost in figures if ratio >= weakest
    ]
    assert result.detected == bool(figures)
    assert codes(result) == ["multiple_targets"] * (len(figures) > count)
    if figures:
        assert (result.log_likelihood_ratio, result.posterior_cost) == max(figures)


def test_the_single_answer_is_the_strongest_with_its_own_warnings(detector):
    found = [Finding(ratio, ratio, 1.0, {}, warnings=[Caveat(f"of_{ratio}", "")]) for ratio in (3, 9)]
    result = answer(detector, found)
    assert (result.detections, result.log_likelihood_ratio) == (None, 9)
    assert codes(result) == ["of_9", "multiple_targets"]


def test_a_model_with_no_list_of_its_own_lists_its_one_answer(detector):
    assert [each.decision for each in detector.detect([20.0, 1.0], max_detections=3).detections] == ["H1r"]
    assert detector.detect([0.0, 1.0], max_detections=3).detections == []


def test_a_p_value_at_its_floor_is_marked_as_a_bound(detector):
    strong, weak = (detector.detect([reading, 1.0]) for reading in (20.0, 1.0))
    assert (strong.p_value, strong.p_value_is_bound, weak.p_value_is_bound) == (1 / 201, True, False)


def test_a_calibration_of_an_older_statistic_answers_with_a_warning(detector, monkeypatch, tmp_path):
    detector.save(file := tmp_path / "old.jodest")
    monkeypatch.setattr(Listing, "statistic_version", 2)
    old = jodest.load(file)
    result = old.detect(np.array([20.0, 1.0]))
    assert (result.decision, codes(result), old.outdated) == ("H1r", ["calibration_outdated"], True)
    assert [warning["code"] for warning in old.describe()["warnings"]] == ["calibration_outdated"]

    new = old.calibrate(max_cost=LIMIT, **QUICK)
    assert (new.job.origin, codes(new.detect([20.0, 1.0]))) == ("simulation", [])

    # Nor is a newer one taken for current, should a release be rolled back.
    new.save(file)
    assert Export.from_bytes(file.read_bytes(), 0).calibration.to_dict()["format"] == 2
    monkeypatch.setattr(Listing, "statistic_version", 1)
    assert codes(jodest.load(file).detect([20.0, 1.0])) == ["calibration_outdated"]
