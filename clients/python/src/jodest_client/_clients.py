"""The two clients. Each only performs what the shared flows ask for: send this request, or pause."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from jodest_client import _calibrations, _detection, _detectors
from jodest_client._session import Flow, Outcome, Pause, Session

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(operation: Callable[Concatenate[Session, P], Flow[T]]) -> Callable[Concatenate["Client", P], T]:
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        flow = operation(self._session, *args, **kwargs)
        outcome: Outcome = None
        while True:
            try:
                step = flow.send(outcome)
            except StopIteration as finished:
                return finished.value  # type: ignore[no-any-return]
            if isinstance(step, Pause):
                time.sleep(step.seconds)
                continue
            try:
                outcome = self._http.send(step)
            except httpx.RequestError as error:
                outcome = error

    return wraps(operation)(method)


def _awaitable(
    operation: Callable[Concatenate[Session, P], Flow[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        flow = operation(self._session, *args, **kwargs)
        outcome: Outcome = None
        while True:
            try:
                step = flow.send(outcome)
            except StopIteration as finished:
                return finished.value  # type: ignore[no-any-return]
            if isinstance(step, Pause):
                await asyncio.sleep(step.seconds)
                continue
            try:
                outcome = await self._http.send(step)
            except httpx.RequestError as error:
                outcome = error

    return wraps(operation)(method)


class Client:
    """A connection to a Jodest service; safe to share between threads.

    `url` and `api_key` default to `JODEST_URL` and `JODEST_API_KEY`. `timeout` is in seconds, for each
    attempt. A call that finds the service busy or unreachable is repeated up to `retries` times, but one
    that timed out is not.
    `transport` carries proxies, certificates and pool limits, as in `httpx.HTTPTransport(verify=...)`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 120.0,
        retries: int = 4,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._session = Session(url, api_key, timeout, retries)
        self._http = httpx.Client(transport=transport)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    detect = _blocking(_detection.detect)
    detect_batch = _blocking(_detection.detect_batch)
    simulate = _blocking(_detection.simulate)
    limits = _blocking(_detection.limits)
    list_detectors = _blocking(_detectors.list_detectors)
    get_detector = _blocking(_detectors.get_detector)
    put_detector = _blocking(_detectors.put_detector)
    preview = _blocking(_detectors.preview)
    list_examples = _blocking(_detectors.list_examples)
    delete_detector = _blocking(_detectors.delete_detector)
    put_background = _blocking(_detectors.put_background)
    delete_background = _blocking(_detectors.delete_background)
    export_detector = _blocking(_detectors.export_detector)
    import_detector = _blocking(_detectors.import_detector)
    calibrate = _blocking(_calibrations.calibrate)
    get_calibration = _blocking(_calibrations.get_calibration)
    wait_for_calibration = _blocking(_calibrations.wait_for_calibration)
    cancel_calibration = _blocking(_calibrations.cancel_calibration)
    list_calibrations = _blocking(_calibrations.list_calibrations)
    activate_calibration = _blocking(_calibrations.activate_calibration)


class AsyncClient:
    """`Client` for asyncio: the same arguments and methods, awaited."""

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 120.0,
        retries: int = 4,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._session = Session(url, api_key, timeout, retries)
        self._http = httpx.AsyncClient(transport=transport)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    detect = _awaitable(_detection.detect)
    detect_batch = _awaitable(_detection.detect_batch)
    simulate = _awaitable(_detection.simulate)
    limits = _awaitable(_detection.limits)
    list_detectors = _awaitable(_detectors.list_detectors)
    get_detector = _awaitable(_detectors.get_detector)
    put_detector = _awaitable(_detectors.put_detector)
    preview = _awaitable(_detectors.preview)
    list_examples = _awaitable(_detectors.list_examples)
    delete_detector = _awaitable(_detectors.delete_detector)
    put_background = _awaitable(_detectors.put_background)
    delete_background = _awaitable(_detectors.delete_background)
    export_detector = _awaitable(_detectors.export_detector)
    import_detector = _awaitable(_detectors.import_detector)
    calibrate = _awaitable(_calibrations.calibrate)
    get_calibration = _awaitable(_calibrations.get_calibration)
    wait_for_calibration = _awaitable(_calibrations.wait_for_calibration)
    cancel_calibration = _awaitable(_calibrations.cancel_calibration)
    list_calibrations = _awaitable(_calibrations.list_calibrations)
    activate_calibration = _awaitable(_calibrations.activate_calibration)
