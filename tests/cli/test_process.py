"""What shows only in a process of its own: imports, terminals, pipes and memory."""

import contextlib
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.io import writers

JODEST = [sys.executable, "-c", "from jodest.cli import main; main()"]
RAW = ["detect", "paper-2x2", "take.bin", "--datatype", "cf32_le"]


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [JODEST[0], "-X", "importtime", *JODEST[1:], "detect", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "fastapi", "sqlalchemy", "matplotlib", "numba"}


def test_a_series_needs_no_database_server_or_plots(sales):
    command = [JODEST[0], "-X", "importtime", *JODEST[1:], "detect", "series", "sales.csv", "--text"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "jodest.detection" in imported
    assert not imported & {"fastapi", "sqlalchemy", "matplotlib", "pandas", "rich"}


def on_terminal(arguments, stream):
    """What the command shows on the stream that is a terminal, and what it writes to the other."""
    ours, theirs = pty.openpty()
    with Path("other").open("wb") as other:
        streams = {"stdout": other, "stderr": other, stream: theirs}
        process = subprocess.Popen([*JODEST, *arguments], env=os.environ | {"TERM": "xterm"}, **streams)
    os.close(theirs)
    shown = b""
    with process, os.fdopen(ours, "rb", 0) as terminal, contextlib.suppress(OSError):
        while chunk := terminal.read(4096):
            shown += chunk
    assert process.returncode == 0
    return shown.decode(), Path("other").read_text()


@pytest.mark.acceptance
def test_a_terminal_gets_words(sales):
    shown, errors = on_terminal(["detect", "series", "sales.csv"], "stdout")
    assert ("at 1995 (index 35)" in shown, errors) == (True, "")


@pytest.mark.acceptance
def test_the_progress_bar_keeps_out_of_the_results(frames):
    Path("take.bin").write_bytes(b"".join(map(writers.raw, frames)) * 2500)
    shown, results = on_terminal(RAW, "stderr")
    assert "/10000" in shown
    assert [line[0] for line in results.splitlines()] == ["{"] * 10_000


@pytest.mark.acceptance
def test_a_closed_pipe_ends_the_command_quietly(frames):
    Path("take.bin").write_bytes(b"".join(map(writers.raw, frames)) * 500)
    with subprocess.Popen([*JODEST, *RAW], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"{")
        process.stdout.close()
        assert process.stderr.read() == b""


WALK = """
import re, sys
from pathlib import Path
from jodest.cli import main
try:
    main()
finally:
    print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""
RECORDINGS = {
    "raw": lambda samples: np.ascontiguousarray(samples.T).tobytes(),
    "npy": writers.npy,
    "wav": lambda samples: writers.scipy_wav(np.ascontiguousarray(samples.T).view(np.float32)),
    "sigmf": lambda samples: writers.tar(
        writers.sigmf(samples, datatype="cf32_le", data=samples.T.tobytes())
    ),
    "matlab 7.3": lambda samples: writers.mat73({"iq": samples}),
}


@pytest.mark.acceptance
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", RECORDINGS)
def test_memory_does_not_grow_with_the_recording(name, paper, frames):
    paper.decider.answer(writers.one(writers.npy(frames[1]), paper.model))  # Compiling takes memory too.
    peaks_kb = []
    for count in (2000, 20_000):  # 16 and 160 MB.
        Path("take.bin").write_bytes(
            RECORDINGS[name](np.tile(np.hstack(frames).astype(np.complex64), count // 4))
        )
        run = subprocess.run([sys.executable, "-c", WALK, *RAW, "-o", "out"], capture_output=True, check=True)
        assert Path("out").read_bytes().count(b"\n") == count
        peaks_kb.append(int(run.stdout))
    Path("take.bin").unlink()
    assert peaks_kb[1] - peaks_kb[0] < 15_000
