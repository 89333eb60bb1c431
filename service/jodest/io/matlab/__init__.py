"""MATLAB files: picks the variable, whichever version holds it."""

from jodest.core import InvalidInputError
from jodest.io.arrays import Stored, array_items
from jodest.io.matlab import v5, v73
from jodest.io.sources import Source
from jodest.io.types import Items, Wanted, listed, quoted

_HEADER_BYTES = 128
_HDF5 = b"\x89HDF"


def read_matlab(source: Source, wanted: Wanted) -> Items:
    variables = matlab_variables(source, wanted)
    name = wanted.options.variable
    if name is None:
        name = _only_candidate(variables, wanted)
    elif name not in variables:
        raise InvalidInputError(
            f"There is no numeric variable {quoted(name)}. The file has {listed(list(variables)) or 'none'}."
        )
    array = variables[name]
    if wanted.model.data_kind == "series" and wanted.dimensions == 1 and sum(n > 1 for n in array.shape) > 1:
        raise InvalidInputError(
            f"{quoted(name)} has the shape {array.shape}, and either its rows or its columns may be series. "
            "Save one series as a vector."
        )
    return array_items(array, wanted)


def matlab_variables(source: Source, wanted: Wanted) -> dict[str, Stored]:
    """The numeric arrays, by name, with their axes as MATLAB shows them."""
    head = source.read(0, _HEADER_BYTES)
    if head.startswith(_HDF5) or head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return v73.variables(source, wanted.caps)
    if head[126:] in (b"IM", b"MI"):
        return v5.variables(source.view()[_HEADER_BYTES:], "<" if head[126:] == b"IM" else ">", wanted.caps)
    if len(head) < _HEADER_BYTES and b"MATLAB".startswith(head[:6]):
        raise InvalidInputError("The MATLAB file is truncated: it ends inside its header.")
    raise InvalidInputError("Expected a MATLAB file of version 5 to 7.3. Save it with -v7 or -v7.3.")


def _only_candidate(variables: dict[str, Stored], wanted: Wanted) -> str:
    arrays = {name: array for name, array in variables.items() if max(array.shape, default=0) > 1}
    is_iq = wanted.model.data_kind == "iq"
    names = [name for name, array in arrays.items() if array.is_complex == is_iq]
    if not names:
        what = "complex (I and Q) samples" if is_iq else "an array of real numbers"
        others = f"{listed(list(arrays))} are {'real-valued' if is_iq else 'complex'}"
        raise InvalidInputError(f"Expected {what}, but the file's arrays {others if arrays else 'are none'}.")
    if len(names) > 1 and is_iq:
        names = [name for name in names if _fits(arrays[name], wanted)] or names
    if len(names) > 1:
        raise InvalidInputError(
            f"The file has several arrays: {listed(names)}. Choose one with `variable=NAME`."
        )
    return names[0]


def _fits(array: Stored, wanted: Wanted) -> bool:
    try:
        array_items(array, wanted)
    except InvalidInputError:
        return False
    return True
