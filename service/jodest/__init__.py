"""Joint detection and estimation at a known false-alarm rate."""

from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = ["__version__", "register_model"]

if TYPE_CHECKING:
    from jodest.registry import register_model
else:

    def __getattr__(name: str) -> object:
        # On demand, so that `jodest --help` imports neither NumPy nor pydantic.
        if name != "register_model":
            raise AttributeError(f"module 'jodest' has no attribute {name!r}")
        from jodest.registry import register_model

        return register_model
