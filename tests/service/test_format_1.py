"""Every release must still open what the first one stored. Never regenerate format-1/."""

import shutil
from pathlib import Path

import pytest

from tests.service.stage import SPIKE, finished, request

FROZEN = Path(__file__).with_name("format-1")
THRESHOLDS = {"log_gamma": 1.126803925311442, "lambda": 0.003183876786994049}
HASHES = {
    "a": "40933df13870685847af2a0f5cfa6b79ba1525089277e26a728bd88bc14a3edf",
    "counts": "afe332ccaf87f8826677a11e1b7b5a8af77034bfcd5a60ab215a2abf42f3f8a6",
    "radar": "9d19cf299e52a8dba75e9fb37ac59cb9d613117c553cc2786ba7e671fd59d45b",
}


def check_detector_a(service):
    result = service.get("a").decider.answer(SPIKE)
    assert (result["decision"], result["thresholds"]) == ("H1r", THRESHOLDS)
    assert result["log_likelihood_ratio"] == pytest.approx(18.92055846)  # With its background of 0.5.
    assert service.submit("a", request(trials=200, max_cost=0.3)).origin == "kept_trials"


def test_the_database_opens_and_its_waiting_job_runs(start, settings):
    settings.data_dir.mkdir()
    shutil.copy(FROZEN / "jodest.sqlite3", settings.data_dir)
    service = start()
    assert {name: service.find(name).definition.hash for name in HASHES} == HASHES
    waiting, first = service.jobs("a")
    assert service.submit("a", request(seed=1), "waiting").id == waiting.id
    assert finished(service, waiting).status == "succeeded"
    service.activate("a", first.id)
    check_detector_a(service)


def test_the_export_file_opens(service):
    detector, _ = service.import_(None, (FROZEN / "a.jodest").read_bytes())
    assert detector.definition.hash == HASHES["a"]
    check_detector_a(service)
