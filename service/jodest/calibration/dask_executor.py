"""Runs chunks on Dask distributed."""

import hashlib
import pickle
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from jodest._version import __version__
from jodest.calibration.executors import HEARTBEAT_S, ExecutorError, Runner
from jodest.calibration.tasks import Chunk, ModelFactory, Simulator
from jodest.core import JodestError, Model, Trials

_AHEAD = 8  # Chunks in hand for each of the cluster's threads.
_CONNECT_S = 2.0
_SURVEY_S = 2.0
_MODELS_KEPT = 2
_MAX_IDLE_RESTARTS = 8  # Connections that were made and lost, with no chunk finished in between.
_NOT_ON_SCHEDULER = "deserialization of the task graph"  # From Dask's own message.


class DaskExecutor:
    """Runs on a cluster whose scheduler and workers have this release of Jodest installed."""

    def __init__(self, address: str, patience_s: float = 60.0) -> None:
        """`patience_s` is how long a calibration waits with no scheduler, or no worker, before it fails."""
        self._address, self._patience_s = address, patience_s

    @contextmanager
    def open(self, factory: ModelFactory, model: Model) -> Iterator[Runner]:
        """Connects when the first chunks are run."""
        with closing(_Session(self._address, self._patience_s, pickle.dumps(factory))) as session:
            yield session.run


class _Session:
    def __init__(self, address: str, patience_s: float, factory: bytes) -> None:
        try:
            import distributed
        except ImportError:
            raise ExecutorError(
                "A Dask scheduler is set, but Dask is not installed. Install the `dask` extra, or unset it."
            ) from None
        self._dask: Any = distributed
        self._address, self._patience_s, self._factory = address, patience_s, factory
        self._key = hashlib.sha256(factory).hexdigest()
        self._client: Any = None
        self._threads, self._surveyed, self._staffed = 0, -_SURVEY_S, time.monotonic()

    def run(self, chunks: Sequence[Chunk]) -> Iterator[Trials | None]:
        turn = restarts = 0
        while turn < len(chunks):
            try:
                for trials in self._attempt(chunks[turn:]):
                    if trials is not None:
                        turn, restarts = turn + 1, 0
                    yield trials
            except (OSError, CancelledError, self._dask.client.ClosedClientError):
                # The scheduler forgets everything when it restarts, so the rest is sent afresh.
                restarts += self._client is not None
                self.close()
                if restarts > _MAX_IDLE_RESTARTS:
                    raise ExecutorError(
                        f"The Dask scheduler at {self._address} keeps dropping the connection. See its log."
                    ) from None
                self._wait(f"The Dask scheduler at {self._address} does not answer. Start it")
                time.sleep(HEARTBEAT_S)
                yield None

    def close(self) -> None:
        if self._client is not None:
            client, self._client = self._client, None
            client.close()

    def _attempt(self, chunks: Sequence[Chunk]) -> Iterator[Trials | None]:
        if self._client is None:
            self._client = self._dask.Client(self._address, timeout=_CONNECT_S, set_as_default=False)
        # As a task's result, unlike scattered data, the factory survives the worker that holds it.
        factory = self._client.submit(bytes, self._factory, key=f"factory-{self._key}")
        unsent, futures = deque(chunks), deque[Any]()
        while unsent or futures:
            self._survey()
            while unsent and len(futures) < _AHEAD * max(self._threads, 1):
                task = __version__, self._key, factory, unsent.popleft()
                futures.append(self._client.submit(_run_chunk, *task, pure=False))
            try:
                trials = futures[0].result(timeout=HEARTBEAT_S)
            except Exception as error:
                # A task's own OSError or TimeoutError must not be taken for the connection's.
                if futures[0].status == "error":
                    raise self._explained(futures[0].exception()) from error
                if not isinstance(error, TimeoutError):
                    raise
                yield None
            else:
                futures.popleft()
                yield trials

    def _explained(self, error: Exception) -> Exception:
        """A task's failure, in words that say what to do."""
        if isinstance(error, self._dask.KilledWorker):
            return ExecutorError(
                "Dask's workers keep dying on these trials, probably for lack of memory. Give them more, and "
                f"check that they have Jodest {__version__} installed."
            )
        if isinstance(error, ImportError) or _NOT_ON_SCHEDULER in str(error):
            return ExecutorError(
                f"The Dask cluster cannot load these trials. Install Jodest {__version__}, and any plug-in, "
                "on the scheduler as well as on every worker."
            )
        if isinstance(error, OSError):
            cause = error.strerror or type(error).__name__  # Not the whole message, which may name paths.
            return ExecutorError(f"A Dask worker failed: {cause}. Check its disk and its log.")
        if isinstance(error, JodestError):
            return error
        return RuntimeError(f"A Dask worker raised {error!r}")

    def _survey(self) -> None:
        if time.monotonic() - self._surveyed < _SURVEY_S:
            return
        self._threads, self._surveyed = sum(self._client.nthreads().values()), time.monotonic()
        if self._threads:
            self._staffed = self._surveyed
        else:
            self._wait(f"The Dask scheduler at {self._address} has no workers. Start some")

    def _wait(self, complaint: str) -> None:
        if time.monotonic() - self._staffed > self._patience_s:
            raise ExecutorError(f"{complaint}, or unset the scheduler to run the trials locally.") from None


_simulators: OrderedDict[str, Simulator] = OrderedDict()
_building = threading.Lock()


def _run_chunk(version: str, key: str, factory: bytes, chunk: Chunk) -> Trials:
    if version != __version__:
        raise ExecutorError(
            f"A Dask worker runs Jodest {__version__}, not {version}. Install the same on both."
        )
    with _building:
        if key not in _simulators:
            _simulators[key] = Simulator(pickle.loads(factory)())
            threadpool_limits(1)
            if len(_simulators) > _MODELS_KEPT:
                _simulators.popitem(last=False)
        _simulators.move_to_end(key)
        simulator = _simulators[key]
    return simulator.run(chunk)
