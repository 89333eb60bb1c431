"""Cuts a batch into requests that fit the service's limits."""

from collections.abc import Iterator

import numpy as np

from jodest_client._bodies import JSON, Body, Observation, npy_body, typed_body
from jodest_client._types import Limits

PREFERRED_BYTES = 32 * 2**20
"""Larger requests are no faster, hold more memory at both ends, and cost more to repeat."""
ENVELOPE_BYTES = 256
"""Covers a .npy header, or `{"items":[]}`."""


class BatchEncoder:
    """Binary where the items stack into one array; JSON where they differ in shape or have timestamps."""

    def __init__(self, items: list[Observation]) -> None:
        self._items = items
        layouts = {(item.values.shape, item.values.dtype) for item in items}
        stacks = len(layouts) == 1 and all(item.timestamps is None for item in items)
        self._json = None if stacks else [item.as_json() for item in items]

    def body(self, span: range) -> Body:
        if self._json is None:
            return npy_body(np.stack([self._items[index].values for index in span]))
        return typed_body(JSON, b'{"items":[%b]}' % b",".join(self._json[span.start : span.stop]))

    def spans(self, limits: Limits, posterior: bool) -> Iterator[range]:
        """Consecutive runs of items. One that is too large even alone is sent, for the service to explain."""
        max_bytes = limits.max_body_bytes if self._json is None else limits.max_json_bytes
        room = min(max_bytes, PREFERRED_BYTES) - ENVELOPE_BYTES
        max_items = (
            min(limits.max_batch_items, limits.max_posterior_items) if posterior else limits.max_batch_items
        )
        start = used = 0
        for index, item in enumerate(self._items):
            size = item.values.nbytes if self._json is None else len(self._json[index]) + 1
            if index > start and (used + size > room or index - start == max_items):
                yield range(start, index)
                start, used = index, 0
            used += size
        if self._items:
            yield range(start, len(self._items))
