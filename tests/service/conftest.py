import contextlib

import pytest

from jodest import builtin, register_model, registry
from jodest.service import Service
from jodest.service.settings import Settings
from tests.service.toy import ToySpec


@pytest.fixture(autouse=True)
def _toy_kind(monkeypatch):
    monkeypatch.setattr(registry, "_kinds", registry.model_kinds())
    register_model(ToySpec)


@pytest.fixture(autouse=True)
def _no_settings_of_the_developers(monkeypatch):
    for name in Settings.model_fields:
        monkeypatch.delenv(f"JODEST_{name.upper()}", raising=False)


@pytest.fixture
def settings(tmp_path):
    return Settings(data_dir=tmp_path / "data", calibration_workers=0, poll_interval_s=0.02)


@pytest.fixture
def start(settings, monkeypatch):
    """Starts one more replica on the same database, with only the built-in detectors named."""
    definitions = builtin.DEFINITIONS
    with contextlib.ExitStack() as stack:

        def start(*builtins, **options):
            monkeypatch.setattr(builtin, "DEFINITIONS", {name: definitions[name] for name in builtins})
            return stack.enter_context(Service(settings.model_copy(update=options)))

        yield start


@pytest.fixture
def service(start):
    return start()


@pytest.fixture
def gate(tmp_path):
    (folder := tmp_path / "gate").mkdir()
    return folder
