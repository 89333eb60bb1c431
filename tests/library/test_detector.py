"""The library as a notebook uses it."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jodest
import jodest_client
from jodest import result as library_types
from jodest.core import InvalidInputError, JodestError
from jodest.radar.builtin import paper_scene

STEP = np.repeat([0.0, 5.0], 40) + np.random.default_rng(1).standard_normal(80)
QUICK = {"alpha": 0.1, "trials": 300, "seed": 1, "workers": 0, "progress": False}
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def radar():
    scene = paper_scene(2)
    scene["model"]["region"]["radius_m"] = 5000
    return jodest.Detector(scene).calibrate(max_error_m=2000, **QUICK)


def test_every_form_of_a_series_gives_one_answer(tmp_path):
    table = pd.DataFrame({"other": 1.0, "sales": STEP})
    table.to_csv(file := tmp_path / "sales.csv", index=False)
    expected = jodest.detect("mean-shift", STEP)
    assert (expected.detected, expected.reliable, expected.estimate.tau) == (True, True, 40)
    for data, options in [(list(STEP), {}), (table.sales, {}), (table, {"column": "sales"})]:
        assert jodest.detect("mean-shift", data, **options).estimate.tau == 40
    from_file = jodest.detect("mean-shift", str(file), column="sales")
    assert from_file.log_likelihood_ratio == pytest.approx(expected.log_likelihood_ratio)


def test_a_saved_detector_answers_as_it_did(radar, tmp_path):
    frames = radar.simulate(seed=2, count=3).data
    radar.save(file := tmp_path / "quay.jodest")
    loaded = jodest.load(file)
    assert loaded.detect_batch(frames) == [radar.detect(frame) for frame in frames]
    assert (loaded.calibration, loaded.describe()["model"]) == (radar.calibration, radar.describe()["model"])
    # The trials were saved too, so another limit needs no simulation.
    assert loaded.calibrate(max_cost=1, **QUICK).job.origin == "kept_trials"


def test_a_limit_in_metres_is_the_square_root_of_the_cost(radar):
    assert radar.calibration.thresholds == radar.calibrate(max_cost=2000**2, **QUICK).calibration.thresholds
    with pytest.raises(InvalidInputError, match="position in metres"):
        jodest.load("mean-shift").calibrate(0.1, max_error_m=3)
    with pytest.raises(InvalidInputError, match="only one"):
        radar.calibrate(0.1, max_error_m=3, max_cost=9)


def test_no_limit_is_warned_of_and_nothing_is_then_called_reliable(radar, capsys):
    unlimited = radar.calibrate(**QUICK | {"progress": True})
    assert "every detection is H1r" in capsys.readouterr().err
    result = unlimited.detect(radar.simulate(seed=1).data)
    assert result.decision == "H1r"
    assert "reliable" not in result.summary()


def test_a_detector_is_immutable(radar):
    bare = jodest.Detector({"model": radar.describe()["model"]})
    assert bare.calibrate(**QUICK).calibration.alpha == 0.1
    assert bare.calibration is None
    with pytest.raises(JodestError, match="no calibration"):
        bare.detect(bare.simulate().data)
    with pytest.raises(AttributeError, match="immutable"):
        bare.name = "other"
    bare.describe()["model"]["snr_db"] = 99
    assert bare.describe()["model"]["snr_db"] == 0


def test_a_background_may_be_an_array_or_a_file(radar, tmp_path):
    frames, definition = radar.simulate("H0", seed=1, count=16).data, {"model": radar.describe()["model"]}
    np.save(file := tmp_path / "quiet.npy", frames)
    described = [jodest.Detector(definition, background).describe() for background in (frames, file)]
    assert described[0] == described[1]
    assert described[0]["background_frames"] == 16
    assert described[0]["definition_hash"] != radar.definition.hash


def test_a_simulation_repeats_from_its_seed_and_lists_what_was_asked_for(radar):
    drawn = radar.simulate()
    assert np.array_equal(radar.simulate(seed=np.int64(drawn.seed)).data, drawn.data)
    assert radar.simulate("H0").truth is None
    assert [len(radar.simulate(targets=number).truths) for number in (0, 1, 3)] == [0, 1, 3]
    assert [len(truth) for truth in radar.simulate(targets=2, count=3).truths] == [2, 2, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda radar: jodest.load("sereis"), "built-in ones are .*series"),
        (lambda radar: jodest.load(EXAMPLES / "harbour.json"), "jodest.Detector"),
        (lambda radar: jodest.load({"model": {}}), "Give a definition to `Detector`"),
        (lambda radar: jodest.load(__file__), "not a whole Jodest export"),
        (lambda radar: jodest.Detector("missing.json"), "Cannot read missing.json"),
        (lambda radar: jodest.Detector(paper_scene(1), name="a b"), "cannot name"),
        (lambda radar: jodest.Detector({"model": {"kind": "changepoint"}}, [STEP]), "no background|required"),
        (lambda radar: jodest.detect("mean-shift", STEP, colum="a"), "nearest valid one is `column`"),
        (lambda radar: radar.detect(radar.simulate().data, max_detections=0), "from 1 to"),
        (lambda radar: radar.detect(radar.simulate().data, max_detections=2.5), "whole number"),
        (lambda radar: radar.detect_batch([radar.simulate().data, np.ones((2, 3), complex)]), "Item 1"),
        (lambda radar: radar.simulate(changes=2), "Give `targets`"),
        (lambda radar: radar.simulate("H0", targets=2), "Under H0"),
        (lambda radar: radar.calibrate(0.1, trails=100), "`trials`"),
        (lambda radar: radar.save("no/such/folder/a.jodest"), "Cannot write"),
    ],
)
def test_a_mistake_is_named(radar, call, message):
    with pytest.raises(InvalidInputError, match=message):
        call(radar)


@pytest.mark.parametrize("name", ["Result", "Estimate", "Detection", "Thresholds"])
def test_a_result_has_the_clients_fields(name):
    ours, theirs = getattr(library_types, name), getattr(jodest_client, name)
    assert set(ours.model_fields) == set(theirs.model_fields)


def test_a_result_shows_itself_and_keeps_users_text_as_text():
    series = pd.Series(STEP, index=[f"<b>{index}" for index in range(80)])
    result = jodest.detect("mean-shift", series, max_detections=1)
    assert "<b>40" in result.summary()
    assert "&lt;b&gt;40" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert result.plot().get_axes()
    assert json.loads(result.model_dump_json())["summary"] == result.verdict

    copied = pickle.loads(pickle.dumps(result))
    assert copied == result
    with pytest.raises(JodestError, match="Detect again"):
        copied.plot()


SCRIPT = """
import os, sys
from typing import Literal
import numpy as np
import jodest
from jodest.core import Evidence, Model, Simulation
from jodest.schema import ModelSpec

print("started")

class Level(Model):
    shape, trial_cost = (1,), 1e-2

    def simulate(self, rng, count, present):
        open(f"pid-{os.getpid()}", "w").close()
        truth = np.full(count, 3.0) if present else None
        return Simulation(rng.standard_normal((count, 1)) + 3 * present, truth)

    def evidence(self, data):
        x, none = data[:, 0], np.zeros(len(data))
        return Evidence(x, x, none, x, x, none)

@jodest.register_model
class LevelSpec(ModelSpec):
    kind: Literal["level"]

    def build(self, cost, background):
        model = Level()
        model.cost = cost
        return model

detector = jodest.Detector({"model": {"kind": "level"}}).calibrate(0.1, trials=2000, max_cost=1, workers=2)
print(detector.detect([9.0]).decision, os.path.exists(f"pid-{os.getpid()}"))
print([name for name in ("fastapi", "starlette", "sqlalchemy", "pydantic_settings") if name in sys.modules])
"""


def test_a_script_with_no_main_guard_calibrates_its_own_model_in_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["started", "H1r False", "[]"], done.stderr
    assert done.stderr.splitlines()[-1].endswith("100%")


def test_a_limit_that_nothing_meets_is_named_as_it_was_given(radar):
    (warning,) = (
        each
        for each in radar.calibrate(max_error_m=1e-3, **QUICK).calibration.warnings
        if each.code == "nothing_reliable"
    )
    assert "`max_error_m`" in warning.message
    assert "max_cost" not in warning.message
