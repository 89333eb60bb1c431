import json
from pathlib import Path

import numpy as np
import pytest

from jodest import formatting


def test_a_change_is_told_in_words(jodest, sales):
    lines = jodest("detect", "mean-shift", "sales.csv", "--text").out.splitlines()
    assert lines[0] == "A change at 1995 (index 35)."
    assert lines[1].startswith("The chance that it is not exactly there is under 0.01%")
    after = np.mean([float(row.split(",")[1]) for row in sales[35:]])
    assert lines[4].startswith(f"  After     mean {after:.1f}"[:-1])
    assert lines[-1] == "  Data      60 values of sales, from 1960 to 2019"


def test_no_change_is_told_with_its_false_alarm_rate(jodest):
    Path("flat.csv").write_text("5\n" * 20 + "NA\n5\n")
    out = jodest("detect", "series", "flat.csv", "--text").out
    assert out.startswith(
        "No change found (H0).\nThe evidence is too weak to call one at a false-alarm rate of 0.01."
    )
    assert "22 values, 1 of them missing" in out


def test_a_recording_lists_its_detections_and_sums_up(jodest, frames):
    np.save("take.npy", frames)
    lines = jodest("detect", "paper-2x2", "take.npy", "--text", "-o", "out.jsonl").out.splitlines()
    assert [line.split()[:2] for line in lines[:2]] == [["frame", "1"], ["frame", "2"]]
    assert lines[2].startswith("4 frames: ")
    assert lines[2].endswith("2 with none (H0).")
    assert len(Path("out.jsonl").read_text().splitlines()) == 4


def test_several_changes_are_simulated_and_each_gets_a_line(jodest):
    (drawn,) = jodest(
        "simulate", "mean-shift", "--changes", "2", "--length", "400", "--seed", "1", "-o", "a.csv"
    ).results
    assert len(drawn["truth"]) == 2
    np.save("steps.npy", np.repeat([0, 20, 5], 30) + np.random.default_rng(0).normal(size=90))
    lines = jodest("detect", "mean-shift", "steps.npy", "--max-detections", "5", "--text").out.splitlines()
    assert [line[:24] for line in lines[:3]] == [
        "2 changes found.",
        "1. A change at index 30.",
        "2. A change at index 60.",
    ]
    assert "--max-detections" in jodest("detect", "mean-shift", "steps.npy", "--text").out


def test_a_file_s_text_cannot_steer_the_terminal(jodest):
    times = [f"\x1b[2J[bold]{n}" for n in range(40)]
    Path("odd.json").write_text(json.dumps({"values": [0, 1] * 10 + [9, 8] * 10, "timestamps": times}))
    out = jodest("detect", "mean-shift", "odd.json", "--text").out
    assert "\x1b" not in out
    assert "[2J[bold]20" in out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (formatting.number(1234.5), "1,230"),
        (formatting.number(0.012345), "0.0123"),
        (formatting.number(2.5e-7), "2.5e-07"),
        (formatting.resolved(1e9 + 5.004, 0.01), "1,000,000,005"),
        (formatting.resolved(0.001, 1), "0"),
        (formatting.percent(0.9997), "99.97%"),
        (formatting.position([21.63, 2399.04], 3), "(21.6, 2399.0) m"),
        (formatting.position([0.0072], 0.0002), "7.20 mm"),
        (formatting.position([-0.001, 5], 2), "(0.0, 5.0) m"),
        (formatting.number(999.6), "1,000"),
        (formatting.number(150, 2), "150"),
        (formatting.length(0.0072), "7.2 mm"),
        (formatting.position([41210.5, -8120.0], 1600), "(41.2, -8.1) km"),
    ],
)
def test_numbers_read_well(text, expected):
    assert text == expected


@pytest.mark.parametrize(
    "command", ["", "detect", "simulate", "list", "calibrate", "export", "import", "serve"]
)
def test_help_shows_a_flag_as_a_flag(jodest, command):
    shown = jodest(*command.split(), "--help").out
    assert "--help" in shown
    assert "<bool>" not in shown
