"""A cluster that is broken fails the job, with the cause."""

import errno
import os
from contextlib import ExitStack
from functools import partial

import pytest

from jodest.calibration import CalibrationRequest, DaskExecutor, ExecutorError, calibrate
from tests.calibration import test_executors
from tests.calibration.models import SQUARED, GaugeSpec

pytestmark = pytest.mark.acceptance


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        yield test_executors.Cluster(stack, tmp_path)


def run_on(cluster, factory):
    model, executor = GaugeSpec().build(SQUARED, None), DaskExecutor(cluster.address, patience_s=120)
    calibrate(factory, CalibrationRequest(alpha=0.1), model=model, executor=executor)


def test_a_workers_own_os_error_is_not_taken_for_a_restart(cluster):
    cluster.scheduler()
    cluster.worker()
    for number in (errno.ENOSPC, errno.ETIMEDOUT, errno.ECONNRESET):
        failing = partial(exec, f"raise OSError({number}, {os.strerror(number)!r})", {})
        with pytest.raises(ExecutorError, match=f"worker failed: {os.strerror(number)}"):
            run_on(cluster, failing)


def test_a_scheduler_without_jodest_is_named(cluster, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['jodest'] = None")
    with monkeypatch.context() as patch:
        patch.setattr(test_executors, "ROOT", tmp_path)  # Its PYTHONPATH.
        cluster.scheduler()
    cluster.worker()
    with pytest.raises(ExecutorError, match=r"Install Jodest .* on the scheduler"):
        run_on(cluster, partial(GaugeSpec().build, SQUARED, None))
