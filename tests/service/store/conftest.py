import pytest

from jodest.service.store.database import Database
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.jobs import JobQueue, JobStore
from jodest.service.store.opening import migrate
from tests.service.store.postgres import PASSWORD, running_postgres


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.acceptance)])
def url(request, tmp_path, monkeypatch):
    """Of an empty database."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.sqlite3"
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(url):
    database = Database(url)
    migrate(database)
    yield database
    database.close()


@pytest.fixture
def detectors(database):
    return DetectorStore(database, max_detectors=3)


@pytest.fixture
def jobs(database):
    return JobStore(database, max_queued=3)


@pytest.fixture
def queue(database):
    return JobQueue(database, lease_s=3600)
