"""From the items of a request to their results."""

import math
from collections.abc import Sequence
from typing import Any

from jodest.api.preview import series_preview
from jodest.core import InvalidInputError
from jodest.io import Item, ItemError
from jodest.io.types import Label
from jodest.service import Detector

_RUN_ITEMS = 64
_RUN_VALUES = 2**16


def decide_one(detector: Detector, item: Item, with_posterior: bool) -> dict[str, Any]:
    return _completed(detector.detect(item.observation, with_posterior), detector, item)


def runs(items: Sequence[Item], threads: int) -> list[range]:
    """Cuts a batch into runs that are scored in one call, as threads gain little while they trade the GIL."""
    largest = max(item.observation.values.size for item in items)
    size = max(min(_RUN_ITEMS, _RUN_VALUES // max(largest, 1), math.ceil(len(items) / threads)), 1)
    return [range(start, min(start + size, len(items))) for start in range(0, len(items), size)]


def decide_run(
    detector: Detector, items: Sequence[Item], with_posterior: bool, run: range
) -> list[dict[str, Any]]:
    try:
        results = detector.detect_all([items[index].observation for index in run], with_posterior)
    except InvalidInputError:
        for index in run:  # Again, one by one, to name the item at fault.
            try:
                detector.detect(items[index].observation, with_posterior)
            except InvalidInputError as error:
                raise ItemError(index, error) from None
        raise
    return [_completed(result, detector, items[index]) for index, result in zip(run, results, strict=True)]


def label(result: dict[str, Any], frame_id: Label, frame_time: Label) -> None:
    if frame_id is not None:
        result["frame_id"] = frame_id
    if frame_time is not None:
        result["frame_time"] = frame_time


def _completed(result: dict[str, Any], detector: Detector, item: Item) -> dict[str, Any]:
    for caveat in item.warnings:
        result["warnings"].append({"code": caveat.code, "message": caveat.message})
    label(result, item.frame_id, item.frame_time)
    if "posterior" in result and detector.model.data_kind == "series":
        result["posterior"]["series"] = series_preview(item.observation)
    return result
