import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from jodest import load
from jodest.builtin import DEFINITIONS
from jodest.cli import main

KNOWN_STEP = {"before": {"mean": 0, "std": 1}, "after": {"mean": 2, "std": 1}, "length": 30}


@pytest.fixture
def step():
    Path("step.json").write_text(
        json.dumps({"model": {"kind": "changepoint", "family": "gaussian_mean", **KNOWN_STEP}})
    )
    return "step.json"


@pytest.mark.parametrize(
    ("name", "file", "count"),
    [
        ("mean-shift", "data.csv", None),
        ("mean-shift", "data.json", 2),
        ("count-rate", "data.npy", 3),
        ("paper-2x2", "data.npy", None),
        ("paper-2x2", "data.JSON", 2),
    ],
)
def test_a_simulated_file_holds_the_library_s_draw(jodest, name, file, count):
    detector = load(name)
    drawn = detector.simulate(seed=4, count=count)
    (printed,) = jodest(
        "simulate", name, "--seed", "4", "-o", file, *(["--count", str(count)] if count else [])
    ).results
    truths = [truth.model_dump(exclude_none=True) for truth in drawn.truths]
    assert printed == {"hypothesis": "H1", "seed": 4, "truth": truths if count else truths[0]}
    expected = detector.detect_batch(drawn.data if count else [drawn.data])
    assert [
        result["log_likelihood_ratio"] for result in jodest("detect", name, file).results
    ] == pytest.approx([result.log_likelihood_ratio for result in expected], rel=1e-5)


def test_a_pipe_gets_the_data_alone_and_a_definition_needs_no_calibration(step, monkeypatch, capsysbinary):
    monkeypatch.setattr(sys, "argv", ["jodest", "simulate", step, "--hypothesis", "H0"])
    with pytest.raises(SystemExit):
        main()
    out, err = capsysbinary.readouterr()
    assert np.load(io.BytesIO(out)).shape == (30,)
    assert json.loads(err)["truth"] is None


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("paper-2x2 -o data.csv", "do not fit in a CSV"),
        ("series -o data.csv --count 2", "holds one series"),
        ("series -o data.txt", r"end in \.npy"),
        ("series -o data.npy --targets 2", "Give --changes, not --targets"),
        ("series -o data.npy --count 0", "count"),
        ("series -o data.npy --length 2", "at least"),
        ("step.json -o step.json", "one of the files to read"),
    ],
)
def test_a_mistake_in_simulate_writes_nothing(jodest, step, arguments, complaint):
    run = jodest("simulate", *arguments.split())
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert re.search(complaint, run.err)
    assert [file.name for file in Path().iterdir()] == [step]


def test_the_list_has_the_built_in_detectors_and_makes_no_database(jodest):
    lines = jodest("list").out.splitlines()
    assert [line.split()[0] for line in lines] == ["Name", *sorted(DEFINITIONS)]
    assert list(Path().iterdir()) == []


def test_the_hint_s_command_sets_a_limit_and_the_list_shows_it(jodest, step, sales):
    hint = re.search(r"`jodest (calibrate .*?)`", jodest("detect", step, "sales.csv").err)[1]
    run = jodest(*hint.split(), "--trials", "2000", "--alpha", "0.05", "--workers", "0")
    assert (run.status, "No limit" in run.out) == (0, False)
    assert re.search(
        r"step +changepoint .* stored +two_step, alpha 0.05, reliable_fraction 0.8", jodest("list").out
    )

    run = jodest("calibrate", "step", "--trials", "2000", "--alpha", "0.05", "--workers", "0")
    assert "--reliable-fraction" in run.out.partition("Warning: No limit")[2]
    assert jodest("list").out.endswith("no limit\n")
    listed = {entry["name"]: entry for entry in jodest("list", "--json").results}
    assert listed.keys() == {"step", *DEFINITIONS}
    assert listed["step"]["calibration_id"] in run.out


def test_a_radar_s_limit_is_given_in_metres(jodest):
    Path("radar.json").write_text(json.dumps(DEFINITIONS["paper-2x2"]))
    assert "--max-error-m" in jodest("detect", "radar.json", "radar.json").err
    run = jodest(
        "calibrate",
        "radar.json",
        "--alpha",
        "0.1",
        "--max-error-m",
        "2000",
        "--trials",
        "400",
        "--workers",
        "0",
    )
    assert "4e+06 (RMS error: 2 km)" in run.out
