import json
import os
import pty
import signal
import subprocess

import numpy as np
import pytest
from typer.testing import CliRunner

from jodest.cli import app
from jodest.core import JodestError
from jodest.service import load_detector
from tests.service.stage import PLUGIN, SPIKE
from tests.support.server import JODEST, clean_environment

QUICK = "--alpha 0.05 --trials 400 --workers 0"


@pytest.fixture
def jodest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JODEST_DATA_DIR", "data")
    (tmp_path / "spike.json").write_text('{"model": {"kind": "toy"}}')
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_calibrate_export_and_import_need_no_server(jodest, settings, tmp_path):
    np.save("quiet.npy", np.ones((3, 8)))
    first = jodest(f"calibrate spike.json {QUICK} --background quiet.npy").stdout
    job = json.loads(jodest(f"calibrate spike {QUICK} --max-cost 0.2 --json").stdout)
    assert f"{job['result']['thresholds']['log_gamma']:.4g}" in first
    assert (job["origin"], job["result"]["thresholds"]["lambda"]) == ("kept_trials", 0.2)

    jodest("export spike")
    jodest("import spike.jodest --name copy --data-dir field")
    copy = load_detector("copy", settings.model_copy(update={"data_dir": tmp_path / "field"}))
    assert copy.decider.answer(SPIKE)["thresholds"] == job["result"]["thresholds"]
    assert copy.describe()["background_frames"] == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_definition_may_be_saved_as_windows_saves_it(jodest, tmp_path, encoding):
    (tmp_path / "Other.JSON").write_text('{"model":\r\n {"kind": "toy"}}', encoding)
    plain, other = (
        jodest(f"calibrate {file} {QUICK} --json").stdout for file in ("spike.json", "Other.JSON")
    )
    assert json.loads(plain)["result"] == json.loads(other)["result"]


@pytest.mark.parametrize(
    ("line", "why"),
    [
        (f"calibrate missing.json {QUICK}", "Cannot read missing.json"),
        (f"calibrate broken.json {QUICK}", "not valid JSON.*line 1"),
        (f"calibrate sté.json {QUICK}", "--name"),
        (f"calibrate missing {QUICK}", "no detector named"),
        (f"calibrate series --name other {QUICK}", "--name goes with"),
        (f"calibrate spike.json {QUICK} --beta 0.5 --max-cost 1", "only one"),
        (f"calibrate spike.json {QUICK} --beta 0.00001", r"β\(α\)"),
        ("calibrate spike.json --alpha 2", "`alpha`: .*0.5"),
        ("export missing", "no detector named"),
        ("import spike.json", "not a whole Jodest export"),
    ],
)
def test_a_mistake_is_named(jodest, tmp_path, line, why):
    (tmp_path / "broken.json").write_text("{")
    with pytest.raises(JodestError, match=why):
        jodest(line)


@pytest.mark.acceptance
def test_a_terminal_shows_progress_and_ctrl_c_cancels(start, settings, gate, tmp_path):
    (file := tmp_path / "slow.json").write_text(json.dumps({"model": {"kind": "toy", "gate": str(gate)}}))
    screen, terminal = pty.openpty()
    options = f"--alpha 0.05 --trials 300000 --workers 1 --data-dir {settings.data_dir}".split()
    environment = clean_environment(**PLUGIN, TERM="xterm", JODEST_CALIBRATION_NICENESS="0")
    with subprocess.Popen(
        [*JODEST, "calibrate", file, *options], stderr=terminal, env=environment, start_new_session=True
    ) as command:
        os.close(terminal)
        shown = b""
        while b" 1%" not in shown:
            shown += os.read(screen, 4096)
        os.killpg(command.pid, signal.SIGINT)
    shown += os.read(screen, 2**16)
    os.close(screen)
    assert command.returncode == 130
    assert b"slow: running" in shown
    assert b"Traceback" not in shown
    assert [job.status for job in start().jobs("slow")] == ["cancelled"]
