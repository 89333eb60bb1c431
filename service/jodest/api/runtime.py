"""What one server process holds: the detectors, and the means to call them from the event loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, ParamSpec, TypeVar

from starlette.requests import Request

from jodest.api.documents import JSON, Parsed, parse_document
from jodest.api.intake import Intake
from jodest.api.metrics import Metrics
from jodest.api.pace import Pace
from jodest.api.pool import Pool
from jodest.api.problems import ProblemError
from jodest.api.settings import ServerSettings
from jodest.io import Caps
from jodest.service import Detector, NotFoundError, Service

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

SCOPE_KEY = "jodest.runtime"
_MANAGEMENT_THREADS = 8
_MANAGEMENT_QUEUE = 64
_JSON_VALUE_WEIGHT = 4  # As JSON a value takes about three times the bytes, and twice that while encoded.


class Runtime:
    def __init__(self, settings: ServerSettings) -> None:
        self.settings = settings
        self.service = Service(settings)
        self.metrics = Metrics()
        self.intake = Intake(settings, self.metrics.buffered_bytes)
        self.pace = Pace()
        self.caps = Caps(max_unpacked_bytes=settings.max_unpacked_bytes, max_items=settings.max_batch_items)
        self.max_simulated_json_values = settings.max_simulated_values // _JSON_VALUE_WEIGHT
        # Two pools, so that neither a slow database nor a new detector holds up a detection.
        depth = self.metrics.queue_depth
        self.detection = Pool("detection", settings.detection_threads, settings.max_queue, depth)
        self._management = Pool("management", _MANAGEMENT_THREADS, _MANAGEMENT_QUEUE, depth)

    def require_ready(self) -> None:
        if not self.service.ready:
            raise ProblemError("not_ready", "The service is loading its detectors. Try again shortly.")

    async def manage(
        self, work: Callable[Arguments, Output], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Output:
        """Runs work that may wait for the database, or build a detector."""
        return await self._management.run(partial(work, *args, **kwargs))

    async def document(self, request: Request, schema: type[Parsed]) -> Parsed:
        return await self.manage(parse_document, schema, await self.intake.read_as(request, JSON), self.caps)

    async def detector(self, name: str) -> Detector:
        """From memory. Only a miss asks the database, as another replica may have just made it."""
        try:
            detector = self.service.get(name)
        except NotFoundError:
            pass
        else:
            if detector.calibration_id is not None:
                return detector
        return await self.manage(self.service.find, name)

    def limits(self) -> dict[str, Any]:
        own = {"max_unpacked_bytes", "max_batch_items", "max_posterior_items", "max_simulated_values"}
        return {
            **self.intake.limits(),
            **self.settings.model_dump(include=own | {"max_queue"}),
            "max_simulated_json_values": self.max_simulated_json_values,
            **self.service.limits(),
        }

    def close(self) -> None:
        self.detection.close()
        self._management.close()
        self.service.close()


def runtime_of(request: Request) -> Runtime:
    runtime: Runtime = request.scope[SCOPE_KEY]
    return runtime
