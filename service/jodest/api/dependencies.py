"""What one server process holds, and how the routes reach it from the event loop."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ParamSpec, TypeVar

from fastapi import Depends, Path, Request

from jodest.api.concurrency import Backlog, MemoryBudget, Pool, Reservation, Timings
from jodest.api.documents import Parsed, checked_definition, parse_document, parse_query
from jodest.api.errors import ProblemError
from jodest.api.metrics import Metrics
from jodest.api.requests import Bodies
from jodest.api.responses import JSON
from jodest.api.settings import ServerSettings
from jodest.api.uploads import SMALL_BYTES, Lane, Uploads
from jodest.definition import NAME_PATTERN, Definition, definition_type
from jodest.detector import Detector
from jodest.schema import Document
from jodest.service import LoadingError, NotFoundError, Service

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

SCOPE_KEY = "jodest.runtime"
BRIEFLY_S = 2.0
"""How long a request that only reads or detects waits for a detector that is loading."""
PATIENTLY_S = 60.0
"""The same for a request that changes something, whose sender may not think to try again."""

_LOADING_POLL_S = 0.05
_MANAGEMENT_THREADS = 8
_MANAGEMENT_QUEUE = 64
_BUSY_DETECTORS = 8  # How many detectors can keep all their threads busy before they slow a further one.
_MAX_DOCUMENT_BYTES = 2**19  # Other than a definition, a document has a few short fields.
_JSON_VALUE_WEIGHT = 4  # As JSON a value takes about three times the bytes, and some time to encode.


class Runtime:
    """The service, with the threads and the memory that its requests share."""

    def __init__(self, settings: ServerSettings) -> None:
        self.settings = settings
        self.service = Service(settings)
        self.metrics = metrics = Metrics()
        self.budget = MemoryBudget(settings.memory_budget, settings.memory_wait_s, metrics.reserved_bytes)
        self.bodies = Bodies(settings, self.budget, metrics.buffered_bytes)
        self.uploads = Uploads(settings, depth := metrics.queue_depth)
        self.timings, self.backlog = Timings(), Backlog()
        self.max_simulated_json_values = settings.max_simulated_values // _JSON_VALUE_WEIGHT

        threads, queue = settings.detection_threads, settings.max_queue
        self.detection = Pool("detection", threads, _BUSY_DETECTORS, queue, depth)
        """For single frames and short series, with a lane for each detector."""
        self.bulk = Pool("bulk", threads, _BUSY_DETECTORS, queue, depth)
        """For batches, long series and simulations, likewise."""
        self._building = Pool("building", 1, _MANAGEMENT_QUEUE, _MANAGEMENT_QUEUE, depth)
        self._management = Pool("management", _MANAGEMENT_THREADS, 1, _MANAGEMENT_QUEUE, depth)

    def require_ready(self) -> None:
        """Raises a 503 until the service has started."""
        if not self.service.ready:
            raise ProblemError("not_ready", "The service is starting. Try again shortly.")

    def memory(self, request: Request) -> Reservation:
        """The request's share of the memory budget."""
        return self.bodies.memory_of(request.scope)

    async def manage(
        self, work: Callable[Arguments, Output], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Output:
        """Runs brief work that may wait for the database."""
        return await self._noting_disk(self._management, None, partial(work, *args, **kwargs))

    async def build(self, name: str, work: Callable[[], Output]) -> Output:
        """Runs work that may take minutes. That for one detector takes turns, and holds up no other's."""
        return await self._noting_disk(self._building, name, work)

    async def document(self, request: Request, schema: type[Parsed]) -> Parsed:
        """The body, as a small JSON document."""
        body = await self.bodies.read_as(request, JSON, _MAX_DOCUMENT_BYTES)
        parse = partial(parse_document, schema, body, self.uploads.caps)
        return await self.uploads.pool.run(Lane.HERE, parse)

    async def definition(self, request: Request) -> Definition:
        """The body, as a definition. One with sampled waveforms may be many megabytes."""
        body, uploads = await self.bodies.read_as(request, JSON), self.uploads
        if len(body) <= SMALL_BYTES:
            return await uploads.pool.run(
                Lane.HERE, partial(parse_document, definition_type(), body, uploads.caps)
            )
        plugins, memory = self.settings.plugins, self.memory(request)
        document = await uploads.in_helper(
            lambda caps: partial(checked_definition, body, plugins, caps), len(body), memory
        )
        return await uploads.pool.run(Lane.HERE, partial(definition_type().model_validate, document))

    async def detector(self, name: str) -> Detector:
        """From memory. Only a miss asks the database, as another replica may have just made it."""
        try:
            detector = self.service.get(name)
        except (NotFoundError, LoadingError):
            pass
        else:
            if detector.job is not None:
                return detector
        return await self.current(name, BRIEFLY_S)

    async def current(self, name: str, patience_s: float) -> Detector:
        """The detector as it is stored now. Waiting for it to load takes no thread."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                return await self.manage(self.service.find, name, wait=False)
            except LoadingError:
                while name in self.service.loading():
                    if time.monotonic() > deadline:
                        raise
                    await asyncio.sleep(_LOADING_POLL_S)

    def limits(self) -> dict[str, Any]:
        """Those in force."""
        own = {"max_unpacked_bytes", "max_batch_items", "max_posterior_items", "max_simulated_values"}
        return {
            "max_memory_bytes": self.budget.total_bytes,
            **self.bodies.limits(),
            **self.settings.model_dump(include=own | {"max_queue"}),
            "max_simulated_json_values": self.max_simulated_json_values,
            **self.service.limits(),
        }

    def close(self) -> None:
        """Stops the threads, the helper processes and the service."""
        for part in (self.detection, self.bulk, self._building, self._management, self.uploads, self.service):
            part.close()

    async def _noting_disk(self, pool: Pool, lane: str | None, work: Callable[[], Output]) -> Output:
        try:
            return await pool.run(lane, work)
        finally:  # Now, since another worker may be the one that answers /metrics.
            self.metrics.disk_full.set(self.service.disk_full)


def runtime_of(request: Request) -> Runtime:
    """The runtime that the middleware gave the request."""
    runtime: Runtime = request.scope[SCOPE_KEY]
    return runtime


def _detector_name(*examples: str) -> object:
    # The pattern is only documented here: the service checks it, and a name that cannot exist is a 404.
    return Path(
        description="The detector's name: 1 to 64 letters, digits, `.`, `_` or `-`.",
        openapi_examples={example: {"value": example} for example in examples},
        json_schema_extra={"pattern": NAME_PATTERN},
    )


async def _runtime(request: Request) -> Runtime:
    return runtime_of(request)


async def _refuse_query(request: Request) -> None:
    parse_query(Document, request.scope["query_string"])


AnyName = Annotated[str, _detector_name("mean-shift", "paper-2x2", "my-radar")]
OwnName = Annotated[str, _detector_name("my-radar")]
Running = Annotated[Runtime, Depends(_runtime)]
NO_QUERY = [Depends(_refuse_query)]
