"""Shorthands for driving a service with the toy model."""

from pathlib import Path

import numpy as np
import psutil

from jodest.calibration import CalibrationRequest
from jodest.core import Observation
from jodest.io import Item
from jodest.service import parse_definition
from tests.support.server import wait_until

ROOT = Path(__file__).resolve().parents[2]
PLUGIN = {"JODEST_PLUGINS": "tests.service.toy_plugin", "PYTHONPATH": str(ROOT)}
QUICK = {"alpha": 0.05, "trials": 400}
LONG = {"alpha": 0.05, "trials": 30_000}
"""Takes half a minute or more behind a closed gate, and a second behind an open one."""
SPIKE = Item(Observation(np.array([0, 0, 0, 9.0, 0, 0, 0, 0])))
FLAT = Item(Observation(np.zeros(8)))


def toy(gate=None, **fields):
    return parse_definition({"model": {"kind": "toy", "gate": gate and str(gate), **fields}})


def request(base=QUICK, **fields):
    return CalibrationRequest(**base | fields)


def finished(service, job):
    wait_until(lambda: service.job(job.id).status not in ("queued", "running"), every=0.01)
    return service.job(job.id)


def calibrated(service, name="a", **fields):
    job = finished(service, service.submit(name, request(**fields)))
    assert job.status == "succeeded", job.error
    return job


def under_way(service, name="a"):
    job = service.submit(name, request(LONG))
    wait_until(lambda: service.job(job.id).progress > 0, every=0.01)
    return job


def workers(gate):
    """The ids of the processes that have run trials."""
    return {int(file.name.removeprefix("pid-")) for file in gate.glob("pid-*")}


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
