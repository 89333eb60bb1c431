"""The same seed gives the same calibration wherever the trials run, and whatever happens to the workers."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest

from jodest.calibration import DaskExecutor, ExecutorError, LocalExecutor
from jodest.core import InvalidInputError
from tests.calibration.models import GaugeSpec, run

ROOT = Path(__file__).parents[2]
REQUEST = {"rule": "single_step", "alpha": 1e-5, "beta": 0.7, "trials": 60_000, "precision": 0.05, "seed": 5}


class CancelledError(Exception):
    pass


@pytest.fixture(scope="module")
def expected():
    return run(GaugeSpec(proposal="wide"), **REQUEST)[0].to_dict()


def slow(folder, pause_s=0.05):
    return GaugeSpec(proposal="wide", log=str(folder), pause_s=pause_s)


def workers_in(folder):
    return [int(file.name) for file in folder.iterdir()]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Midway:
    """A progress callback that acts once, when some trials are done."""

    def __init__(self, action):
        self.action, self.acted = action, False

    def __call__(self, fraction):
        if 0 < fraction < 0.9 and not self.acted:
            self.acted = True
            self.action()


@contextmanager
def python(*arguments):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    with subprocess.Popen([sys.executable, *arguments], env=env, **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def test_another_seed_gives_other_thresholds():
    assert len({run(alpha=0.1, trials=100, seed=seed)[0].thresholds() for seed in (1, 1, 2)}) == 2


def test_local_workers_give_the_same_calibration_though_one_is_killed(expected, tmp_path):
    killing = Midway(lambda: os.kill(workers_in(tmp_path)[0], signal.SIGKILL))
    calibration, _ = run(slow(tmp_path), executor=LocalExecutor(2, niceness=0), progress=killing, **REQUEST)
    assert killing.acted
    assert calibration.to_dict() == expected
    assert not any(map(is_running, workers_in(tmp_path)))


def test_cancelling_stops_a_busy_worker_of_low_priority(tmp_path):
    def cancel(_):
        if workers := workers_in(tmp_path):
            raise CancelledError(os.getpriority(os.PRIO_PROCESS, workers[0]))

    with pytest.raises(CancelledError) as cancelled:
        run(slow(tmp_path, 600), executor=LocalExecutor(1, niceness=1), progress=cancel, **REQUEST)
    assert cancelled.value.args == (min(os.nice(0) + 1, 19),)
    assert not any(map(is_running, workers_in(tmp_path)))


def test_workers_die_with_a_parent_that_is_killed(tmp_path):
    script = (
        "from tests.calibration.models import *; from jodest.calibration import LocalExecutor;"
        f"run(GaugeSpec(log={str(tmp_path)!r}, pause_s=600), executor=LocalExecutor(1, 0), alpha=0.1)"
    )
    with python("-c", script):
        wait_until(lambda: workers_in(tmp_path))
    wait_until(lambda: not any(map(is_running, workers_in(tmp_path))))


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ("nan", InvalidInputError, "NaN or infinity"),
        ("raise", RuntimeError, "ZeroDivisionError: in the model"),
        pytest.param("exit", ExecutorError, "died 3 times", marks=pytest.mark.acceptance),
    ],
)
def test_a_failure_in_a_worker_reaches_the_caller(fault, error, message):
    with pytest.raises(error, match=message):
        run(GaugeSpec(fault=fault), executor=LocalExecutor(1, niceness=0), alpha=0.1)


class Cluster:
    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._port = probe.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{self._port}"

    def _start(self, program, *arguments):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return self._stack.enter_context(python("-m", f"distributed.cli.{program}", *local, *arguments))

    def scheduler(self):
        return self._start("dask_scheduler", "--port", str(self._port))

    def worker(self):
        options = "--no-nanny", "--nthreads", "1", "--local-directory", str(self._folder)
        return self._start("dask_worker", self.address, *options)


@pytest.fixture
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("dask"))


@pytest.mark.acceptance
def test_dask_gives_the_same_calibration_though_one_of_two_workers_is_killed(expected, cluster, tmp_path):
    from distributed import Client

    cluster.scheduler()
    workers = cluster.worker(), cluster.worker()
    with Client(cluster.address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

    def kill():
        wait_until(lambda: len(workers_in(tmp_path)) == 2)
        workers[0].kill()

    killing = Midway(kill)
    calibration, _ = run(
        slow(tmp_path, 0.1), executor=DaskExecutor(cluster.address), progress=killing, **REQUEST
    )
    assert killing.acted
    assert calibration.to_dict() == expected


@pytest.mark.acceptance
def test_dask_gives_the_same_calibration_though_the_whole_cluster_restarts(expected, cluster, tmp_path):
    processes = cluster.scheduler(), cluster.worker()

    def restart():
        for process in processes:
            process.kill()
            process.wait()
        cluster.scheduler()
        cluster.worker()

    restarting = Midway(restart)
    executor = DaskExecutor(cluster.address, patience_s=120)
    calibration, _ = run(slow(tmp_path), executor=executor, progress=restarting, **REQUEST)
    assert restarting.acted
    assert calibration.to_dict() == expected


@pytest.mark.acceptance
def test_a_cluster_that_is_not_there_is_named(cluster):
    from distributed import Client

    executor = DaskExecutor(cluster.address, patience_s=0.5)
    with pytest.raises(ExecutorError, match=f"{cluster.address} does not answer"):
        run(executor=executor, alpha=0.1)
    cluster.scheduler()
    Client(cluster.address, timeout=120, set_as_default=False).close()
    with pytest.raises(ExecutorError, match="has no workers"):
        run(executor=executor, alpha=0.1)
