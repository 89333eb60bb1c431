import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from jodest.core import Observation
from jodest.io import Item, Options
from tests.io import writers


def save(files):
    for name, data in files.items():
        Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return list(files)


def test_a_series_gives_one_line_of_json_and_leaves_nothing_behind(jodest, sales):
    run = jodest("detect", "series", "sales.csv")
    (result,) = run.results
    assert (run.status, run.err, result["decision"]) == (0, "", "H1r")
    assert (result["estimate"]["tau"], result["estimate"]["first_changed_timestamp"]) == (35, 1995)
    assert [file.name for file in Path().iterdir()] == ["sales.csv"]


def test_a_newest_first_spreadsheet_gives_the_same_answer(jodest, sales):
    rows = "".join(reversed(sales)).replace(",", ";").replace(".", ",")
    save({"export.csv": f"Umsätze\n\nJahr;Wert\n{rows}Summe;7000\n".encode("utf-16")})
    clean, saved = jodest("detect", "series", "sales.csv", "export.csv").results
    assert (saved["file"], saved["estimate"]) == ("export.csv", clean["estimate"])
    assert any("--row-order file" in warning["message"] for warning in saved["warnings"])


def test_standard_input(jodest, sales, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join(sales).encode())))
    (result,) = jodest("detect", "series", "-").results
    assert (result["estimate"]["tau"], "file" in result) == (35, False)


def test_an_ambiguous_file_names_the_flag(jodest, sales):
    save({"wide.csv": "year,a,b\n" + "".join(f"{row.strip()},{n % 7}\n" for n, row in enumerate(sales))})
    run = jodest("detect", "series", "wide.csv")
    assert (run.status, run.out) == (1, "")
    assert (
        run.err == "Error: wide.csv: Several columns hold numbers: 'a', 'b'. Choose one with --column NAME.\n"
    )
    results = jodest("detect", "series", "wide.csv", "--column", "a", "--column", "b").results
    assert [(result["frame_id"], result["decision"]) for result in results] == [("a", "H1r"), ("b", "H0")]


def test_every_option_of_the_readers_is_a_flag(jodest, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    shown = jodest("detect", "--help").out
    assert [name for name in Options.model_fields if f"--{name.replace('_', '-')} " not in shown] == []


def test_a_recording_gives_the_detector_s_own_result_for_each_frame(jodest, paper, frames):
    captures = [{"sample_start": 0, "datetime": "2026-03-01T12:00:00Z"}]
    files = save(writers.sigmf(np.concatenate(frames, axis=1), datatype="cf32_le", captures=captures))
    results = jodest("detect", "paper-2x2", files[0]).results
    assert [result.pop("frame_id") for result in results] == [0, 1, 2, 3]
    assert [result.pop("frame_time") for result in results][3] == "2026-03-01T12:00:00.001500000Z"
    assert results == [paper.decider.answer(Item(Observation(frame))) for frame in frames]
    assert [result["decision"][:2] for result in results] == ["H0", "H1", "H1", "H0"]


def test_one_frame_in_each_format_gives_the_same_result(jodest, paper, frames, monkeypatch):
    monkeypatch.setattr("jodest.service.load_detector", lambda *_: paper)  # Built once.
    frame = frames[1] / 16
    expected = paper.decider.answer(Item(Observation(frame)))["log_likelihood_ratio"]
    for name, (body, _, options) in writers.every_format(frame).items():
        flags = [f"--{option}={value}" for option, value in options.items()]
        (result,) = jodest(
            "detect", "paper-2x2", *save(body if isinstance(body, dict) else {"data": body}), *flags
        ).results
        assert result["log_likelihood_ratio"] == expected, name


def test_a_last_partial_frame_is_reported(jodest, frames):
    save({"take.bin": b"".join(map(writers.raw, frames))[: -16 * 100]})
    run = jodest("detect", "paper-2x2", "take.bin", "--datatype", "cf32_le")
    assert (run.status, len(run.results)) == (0, 3)
    assert "400 samples outside the 3 whole frames" in run.err


def test_a_bad_frame_is_named_and_the_results_before_it_are_kept(jodest, frames):
    spoilt = frames.copy()
    spoilt[2, 0, 0] = np.nan
    run = jodest("detect", "paper-2x2", *save({"take.npy": writers.npy(spoilt)}), "-o", "out.jsonl")
    assert (run.status, run.out) == (1, "")
    assert run.err.startswith("Error: take.npy, frame 2: Expected finite")
    assert [json.loads(line)["frame_id"] for line in Path("out.jsonl").read_text().splitlines()] == [0, 1]


def test_an_exported_or_stored_detector(jodest, sales):
    expected = jodest("detect", "mean-shift", "sales.csv").results[0]["estimate"]
    assert jodest("export", "mean-shift", "-o", "unit.jodest").status == 0
    assert jodest("import", "unit.jodest", "--name", "mine").status == 0
    for reference in ("unit.jodest", "mine"):
        assert jodest("detect", reference, "sales.csv").results[0]["estimate"] == expected


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["seires", "sales.csv"], "The built-in ones are"),
        (["sales.csv", "series"], "detector comes first"),
        (["series", "missing.csv"], "missing.csv: No such file"),
        (["series", "."], "is a folder"),
        (["paper-2x2", "sales.csv"], "takes receiver samples"),
        (["series", "short.csv"], "short.csv: .*at least"),
        (["series", "sales.csv", "-o", "sales.csv"], "one of the files to read"),
        (["series", "sales.csv", "-o", "nowhere/out.jsonl"], "no folder nowhere"),
        (["series", "short.csv", "-o", "sales.csv"], "at least"),
        (["series", "sales.csv", "--plot", "out.bmp"], r"\.png"),
    ],
)
def test_a_mistake_gets_one_line_and_costs_no_file(jodest, sales, arguments, complaint):
    save({"short.csv": "1\n5\n2\n"})
    before = Path("sales.csv").read_bytes()
    run = jodest("detect", *arguments)
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert re.search(complaint, run.err)
    assert Path("sales.csv").read_bytes() == before
