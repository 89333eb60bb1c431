import itertools
import os

import pytest

from jodest.service import Service
from jodest.service.settings import Settings
from tests.api.stage import SMALL_RADAR, serving, simulated

_numbers = itertools.count()


@pytest.fixture(scope="package", autouse=True)
def _no_outside_settings():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("JODEST_")]:
            patch.delenv(name)
        yield


@pytest.fixture(scope="package")
def service(tmp_path_factory, _no_outside_settings):
    with Service(Settings(data_dir=tmp_path_factory.mktemp("api"), calibration_workers=0)) as started:
        yield started


@pytest.fixture(scope="package")
def http(service):
    with serving(service, threads=2) as client:
        yield client


@pytest.fixture(scope="package")
def frames(http):
    """Twenty `paper-2x2` frames with a target."""
    return simulated(http, "paper-2x2", count=20)


@pytest.fixture
def name(http):
    """A name that is free, and is freed again."""
    yield (free := f"own-{next(_numbers)}")
    http.delete(f"/v1/detectors/{free}")


@pytest.fixture
def radar(http, name):
    """The name of a small radar detector that has no calibration."""
    http.put(f"/v1/detectors/{name}", json=SMALL_RADAR).raise_for_status()
    return name
