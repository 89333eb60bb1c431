import contextlib
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from jodest.core import InvalidInputError, JodestError
from jodest.service.store.database import Database
from jodest.service.store.detectors import DetectorStore
from jodest.service.store.errors import ConflictError, DatabaseUnavailableError
from jodest.service.store.opening import (
    REVISION,
    SCRIPTS,
    locate,
    migrate,
    open_existing,
    prepare,
    stored_revision,
)
from jodest.service.store.tables import metadata
from tests.service.store.postgres import PASSWORD
from tests.service.store.samples import FIRST, SECOND
from tests.support.server import free_port

MIGRATE_ON_CUE = """
import sys, alembic.command
from jodest.service.store.database import Database
from jodest.service.store.opening import migrate
database = Database(sys.argv[1])
print(flush=True), input()
migrate(database)
"""


def test_the_revisions_build_exactly_the_tables_that_the_code_uses(database):
    assert ScriptDirectory(str(SCRIPTS)).get_heads() == [REVISION]
    with database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


@pytest.mark.acceptance
def test_replicas_that_start_together_all_migrate(url):
    command, pipes = [sys.executable, "-c", MIGRATE_ON_CUE, url], {"stdin": -1, "stdout": -1, "bufsize": 0}
    with contextlib.ExitStack() as stack:
        replicas = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(4)]
        for replica in replicas:
            replica.stdout.readline()
        for replica in replicas:
            replica.stdin.write(b"\n")
    assert [replica.returncode for replica in replicas] == [0] * 4
    with contextlib.closing(Database(url)) as database:
        assert stored_revision(database) == REVISION


def test_a_migration_that_fails_leaves_nothing_half_made(url):
    with contextlib.closing(Database(url)) as database:
        with database.writing() as connection:
            connection.exec_driver_sql("CREATE TABLE kept_trials (theirs INTEGER)")
        with pytest.raises(DatabaseUnavailableError):
            migrate(database)
        with database.writing() as connection:
            connection.exec_driver_sql("DROP TABLE kept_trials")
        migrate(database)
        assert stored_revision(database) == REVISION


def test_a_newer_schema_is_refused(database):
    with database.writing() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(ConflictError, match="Upgrade Jodest"):
        migrate(database)


def test_sqlite_keeps_the_rollback_journal_in_a_folder_of_any_name(tmp_path):
    folder = tmp_path / "a b?c#d%20é"
    with contextlib.closing(locate(None, folder)) as database:
        assert not open_existing(database)
        assert not folder.exists()
        prepare(database, 0, threading.Event())
        assert open_existing(database)
        with database.reading() as connection:
            assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "delete"
    assert [file.name for file in folder.iterdir()] == ["jodest.sqlite3"]


@pytest.mark.parametrize("folder", [".", "jodest.sqlite3/below"])
def test_an_unusable_file_or_folder_is_named_and_left_alone(tmp_path, folder):
    (tmp_path / "jodest.sqlite3").write_text(text := "not a database " * 100)
    database = locate(None, tmp_path / folder)
    with contextlib.closing(database), pytest.raises(JodestError, match=r"jodest\.sqlite3.*--data-dir"):
        prepare(database, 60, threading.Event())
    assert (tmp_path / "jodest.sqlite3").read_text() == text


@pytest.mark.parametrize(
    "text", ["secret", "mysql://u:secret@h/d", "sqlite://", "postgresql://u:secret@h:x/d"]
)
def test_a_bad_url_is_refused_without_being_repeated(text):
    with pytest.raises(InvalidInputError, match="must look like") as refusal:
        Database(text)
    assert "secret" not in str(refusal.value)


def test_a_server_that_never_answers_is_reported_without_its_password(caplog):
    database = Database(f"postgres://u:secret@127.0.0.1:{free_port()}/d")
    with contextlib.closing(database), pytest.raises(JodestError, match="JODEST_DATABASE_URL") as refusal:
        prepare(database, 0.2, threading.Event())
    assert "secret" not in str(refusal.value) + caplog.text


@pytest.mark.acceptance
def test_the_store_goes_on_after_postgresql_restarts(postgres, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    with contextlib.closing(Database(postgres.new_database())) as database:
        migrate(database)
        detectors = DetectorStore(database, 1)
        detectors.save("a", FIRST, None)
        postgres.stop()
        with pytest.raises(DatabaseUnavailableError):
            detectors.states()
        (starting := threading.Thread(target=postgres.start)).start()
        prepare(database, 300, threading.Event())
        starting.join()
        assert detectors.load("a").stored == FIRST


def test_a_full_disk_loses_nothing_and_is_logged_once(tmp_path, caplog):
    with contextlib.closing(locate(None, tmp_path)) as database:
        migrate(database)
        detectors = DetectorStore(database, 1)
        detectors.save("a", FIRST, None)
        with database.reading() as connection:
            connection.exec_driver_sql("PRAGMA max_page_count = 1")  # No more pages than it has.
        for _ in range(2):
            with pytest.raises(DatabaseUnavailableError, match="disk is full"):
                detectors.save("a", replace(SECOND, background=bytes(2**20)), "hash-1")
        assert detectors.load("a").stored == FIRST
        assert database.disk_full
        detectors.delete("a")
        assert not database.disk_full
    assert caplog.text.count("disk is full") == 1
