"""The kinds of model that a definition may name."""

import importlib
import inspect
import sys
from pathlib import Path
from typing import Literal, TypeVar, cast, get_args, get_origin

from jodest.core import InvalidInputError
from jodest.schema import ModelSpec

Spec = TypeVar("Spec", bound=type[ModelSpec])
_kinds: dict[str, type[ModelSpec]] = {}


def register_model(spec: Spec) -> Spec:
    """Lets definitions use a `ModelSpec` by its `kind`. Works as a decorator.

    Name the module that calls this in `JODEST_PLUGINS`. Calibration sends specs to other processes, so the
    class must stand at the top level of that module.
    """
    if not (isinstance(spec, type) and issubclass(spec, ModelSpec)) or inspect.isabstract(spec):
        raise TypeError("register_model takes a subclass of jodest.schema.ModelSpec that defines `build`.")
    field = cast(type[ModelSpec], spec).model_fields.get("kind")
    names = get_args(field.annotation) if field and get_origin(field.annotation) is Literal else ()
    if len(names) != 1 or not isinstance(names[0], str):
        raise TypeError(f'{spec.__name__} needs a field such as `kind: Literal["its_name"]`.')
    if "<locals>" in spec.__qualname__:
        raise TypeError(
            f"Define {spec.__name__} at the top level of its module, where workers can import it."
        )
    if (holder := _kinds.setdefault(names[0], spec)) is not spec:
        raise ValueError(f"The kind {names[0]!r} belongs to {holder.__module__}. Choose another name.")
    return spec


def model_kinds() -> dict[str, type[ModelSpec]]:
    """Every registered definition's class, by its `kind`."""
    return dict(_kinds)


def load_plugins(plugins: str) -> None:
    """Imports each of the comma-separated modules or .py files."""
    for plugin in filter(None, map(str.strip, plugins.split(","))):
        try:
            _import_file(Path(plugin).resolve()) if plugin.endswith(".py") else importlib.import_module(
                plugin
            )
        except Exception as error:
            raise InvalidInputError(
                f"Cannot load {plugin!r} of JODEST_PLUGINS: {type(error).__name__}: {error}. "
                "Give an importable module, or the path of a .py file."
            ) from error


def _import_file(file: Path) -> None:
    file.stat()
    # Spawned workers inherit sys.path, so they find the module by the same name.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    found = getattr(importlib.import_module(file.stem), "__file__", None)
    if found is None or Path(found).resolve() != file:
        raise ImportError(f"another module is called {file.stem}; rename the file")
