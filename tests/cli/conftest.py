import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from jodest.cli import main
from jodest.service import load_detector
from jodest.service.settings import Settings


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JODEST_DATA_DIR", str(tmp_path / "store"))
    monkeypatch.delenv("JODEST_DATABASE_URL", raising=False)


@pytest.fixture
def jodest(monkeypatch, capsys):
    """Runs the command in this process, as its entry point does."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jodest", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        results = [json.loads(line) for line in out.splitlines() if line.startswith("{")]
        return SimpleNamespace(status=ended.value.code, out=out, err=err, results=results)

    return run


@pytest.fixture(scope="session")
def built_in(tmp_path_factory):
    return lambda name: load_detector(
        name, Settings(data_dir=tmp_path_factory.mktemp("none"), database_url=None)
    )


@pytest.fixture(scope="session")
def paper(built_in):
    return built_in("paper-2x2")


@pytest.fixture(scope="session")
def frames(paper):
    """Noise, two targets and noise, rounded so that every datatype holds them exactly."""
    rng = np.random.default_rng(3)
    data = np.concatenate(
        [paper.model.simulate(rng, 1, present).data for present in (False, True, True, False)]
    )
    return np.round(data.astype(complex) * 8) / 8


@pytest.fixture
def sales(tmp_path):
    """Sixty years, with a step of eight standard deviations in 1995, at index 35."""
    values = np.random.default_rng(1).normal(100, 5, 60) + 40 * (np.arange(60) >= 35)
    rows = [f"{1960 + index},{value:.1f}\n" for index, value in enumerate(values)]
    (tmp_path / "sales.csv").write_text("year,sales\n" + "".join(rows))
    return rows
