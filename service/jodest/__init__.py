"""Joint detection and estimation at a known false-alarm rate.

>>> import jodest
>>> jodest.detect("series", "sales.csv", column="sales").summary()  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING

from jodest._version import __version__

__all__ = ["Detector", "Result", "__version__", "detect", "load", "register_model"]

if TYPE_CHECKING:
    from jodest.detector import Detector, detect, load
    from jodest.registry import register_model
    from jodest.result import Result
else:
    _HOMES = {
        "Detector": "detector",
        "Result": "result",
        "detect": "detector",
        "load": "detector",
        "register_model": "registry",
    }

    def __getattr__(name: str) -> object:
        # On demand, so that `jodest --help` imports neither NumPy nor pydantic.
        if name not in _HOMES:
            raise AttributeError(f"module 'jodest' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jodest.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
