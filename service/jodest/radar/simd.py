"""Explicit vectors ("lanes") for kernels: 8 values in double precision, or 16 in single, real or complex.

A kernel that works on lanes of points reads like its scalar formula, and LLVM splits each vector to suit the
processor. It also compiles far sooner than loops that are left to the auto-vectoriser. Lanes take the
operators + − * / and comparisons, with each other or with a scalar, and have `real` and `imag`.
"""

import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_getattr, models, register_model

Lanes: TypeAlias = Any
DOUBLES, SINGLES, BYTES = 8, 16, 64
"""How many of each kind of value a vector holds."""
RUN = 16
"""How many bytes of a table one shuffle can choose from with AVX2."""

intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic
_INDEX = ir.IntType(32)
# The kernel cache cannot see the code of an operator. It does see a type's name, so that names this file.
_SOURCE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
_ARITHMETIC = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}
_IN_PLACE = {operator.iadd: operator.add, operator.isub: operator.sub, operator.imul: operator.mul}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}


class _LanesType(types.Type):  # type: ignore[misc]
    """numba's type for a vector. A complex one is a pair of vectors: real parts, and imaginary parts."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.is_complex = dtype, count, isinstance(dtype, types.Complex)
        self.part = dtype.underlying_float if self.is_complex else dtype
        super().__init__(f"lanes{_SOURCE}({count} x {dtype})")


_REAL = {DOUBLES: _LanesType(types.float64, DOUBLES), SINGLES: _LanesType(types.float32, SINGLES)}
_COMPLEX = {DOUBLES: _LanesType(types.complex128, DOUBLES), SINGLES: _LanesType(types.complex64, SINGLES)}
_SUMS = _REAL[BYTES] = _LanesType(types.uint16, BYTES)
_BYTE_BITS = 8


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        vector = ir.VectorType(manager.lookup(kind.part).get_value_type(), kind.count)
        super().__init__(manager, kind, ir.LiteralStructType([vector] * 2) if kind.is_complex else vector)


def _kind(*operands: Any) -> _LanesType:
    """The type of a result. Lanes set its precision, or failing those the first scalar."""
    dtypes = [getattr(operand, "dtype", operand) for operand in operands]
    single = dtypes[0] in (types.float32, types.complex64, types.int32)
    counts = [operand.count for operand in operands if isinstance(operand, _LanesType)]
    is_complex = any(isinstance(dtype, types.Complex) for dtype in dtypes)
    return (_COMPLEX if is_complex else _REAL)[counts[0] if counts else SINGLES if single else DOUBLES]


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(list(order)))


def _broadcast(builder: Any, scalar: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, count)(ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * count)


def _parts(context: Any, builder: Any, kind: Any, value: Any, like: _LanesType) -> list[Any]:
    """One vector for a real operand and two for a complex one, in the precision of `like`."""
    is_complex = isinstance(getattr(kind, "dtype", kind), types.Complex)
    parts = [builder.extract_value(value, i) for i in range(2)] if is_complex else [value]
    if isinstance(kind, _LanesType):
        return parts
    source = kind.underlying_float if is_complex else kind
    return [_broadcast(builder, context.cast(builder, part, source, like.part), like.count) for part in parts]


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[list[Any]]:
    like = _kind(*signature.args)
    return [_parts(context, builder, *pair, like) for pair in zip(signature.args, values, strict=True)]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _features(context: Any) -> list[str]:
    return str(context.codegen().magic_tuple()[2]).split(",")


def _suffix(value: Any) -> str:
    kind = value.type
    return f"v{kind.count}{kind.element.intrinsic_name}" if hasattr(kind, "count") else kind.intrinsic_name


def _apply(builder: Any, operation: Any, left: list[Any], right: list[Any]) -> Any:
    if operation in _COMPARISONS:
        return builder.fcmp_ordered(_COMPARISONS[operation], left[0], right[0])
    emit, size = getattr(builder, _ARITHMETIC[operation]), max(len(left), len(right))
    if operation in (operator.add, operator.sub):
        zero = left[0].type(None)
        parts = [emit(a, b) for a, b in zip([*left, zero][:size], [*right, zero][:size], strict=True)]
    elif len(left) == len(right) == 2:
        (a, b), (c, d) = left, right
        parts = [builder.fsub(emit(a, c), emit(b, d)), builder.fadd(emit(a, d), emit(b, c))]
    else:
        parts = [emit(a, b) for a in left for b in right]
    return _whole(builder, parts)


def _register(symbol: Any, operation: Any) -> None:
    @templates.infer_global(symbol)
    class Typing(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, operands: Any, _: Any) -> Any:
            counts = {operand.count for operand in operands if isinstance(operand, _LanesType)}
            numbers = all(isinstance(operand, _LanesType | types.Number) for operand in operands)
            if (
                len(counts) != 1
                or not numbers
                or (operation is operator.truediv and _kind(operands[1]).is_complex)
            ):
                return None
            is_test = operation in _COMPARISONS
            return (_LanesType(types.boolean, counts.pop()) if is_test else _kind(*operands))(*operands)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _apply(builder, operation, *_operands(context, builder, signature, values))

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *pair)(generate)


for _symbol in (*_ARITHMETIC, *_IN_PLACE, *_COMPARISONS):
    _register(_symbol, _IN_PLACE.get(_symbol, _symbol))


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = _LanesType

    def generic_resolve(self, kind: _LanesType, name: str) -> Any:
        return _REAL[kind.count] if kind.is_complex and name in ("real", "imag") else None


lower_getattr(_LanesType, "real")(lambda context, builder, kind, value: builder.extract_value(value, 0))
lower_getattr(_LanesType, "imag")(lambda context, builder, kind, value: builder.extract_value(value, 1))


def _unary(emit: Callable[..., Any], result: Callable[[Any], Any] = lambda kind: kind) -> Any:
    """An intrinsic from `emit(builder, *parts)` and from the rule for its result's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values)[0])

    return intrinsic(lambda context, value: (result(value)(value), generate))


def _elementwise(name: str) -> Any:
    """LLVM's function of that name, for real lanes or for one float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.{name}.{_suffix(values[0])}", values[0].type, *values)

    return intrinsic(lambda context, value: (value(value), generate))


def _extreme(comparison: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (a,), (b,) = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    return intrinsic(lambda context, a, b: (_kind(a, b)(a, b), generate))


def _reduce(builder: Any, name: str, vector: Any, *start: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.{name}.{_suffix(vector)}", vector.type.element, *start, vector)


def _iota(builder: Any, vector: Any, *_: Any) -> Any:
    return vector.type([vector.type.element(i) for i in range(vector.type.count)])


sqrt, ceil, floor, absolute = map(_elementwise, ("sqrt", "ceil", "floor", "fabs"))
minimum, maximum = _extreme("<"), _extreme(">")
broadcast = _unary(lambda builder, *parts: _whole(builder, list(parts)), _kind)
"""A scalar in every lane, at the scalar's own precision."""
lane_numbers = _unary(_iota, lambda kind: _REAL[_kind(kind).count])
"""0, 1, 2, ... in lanes like the argument's."""
conjugate = _unary(lambda builder, real, imaginary: _whole(builder, [real, builder.fneg(imaginary)]))
power = _unary(
    lambda builder, real, imaginary: builder.fadd(
        builder.fmul(real, real), builder.fmul(imaginary, imaginary)
    ),
    lambda kind: _REAL[kind.count],
)
"""|z|²."""
largest = _unary(lambda builder, vector: _reduce(builder, "fmax", vector), lambda kind: kind.dtype)
"""The maximum over the lanes."""
total = _unary(
    lambda builder, *parts: _whole(builder, [_reduce(builder, "fadd", p, p.type.element(0)) for p in parts]),
    lambda kind: kind.dtype,
)
"""The sum over the lanes."""


@intrinsic
def where(context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where the condition holds. Both values are real, or both complex."""
    result = _kind(condition, chosen, otherwise)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (test,), first, second = _operands(context, builder, signature, values)
        return _whole(builder, [builder.select(test, a, b) for a, b in zip(first, second, strict=True)])

    return result(condition, chosen, otherwise), generate


@intrinsic
def lane(context: Any, value: Any, index: Any) -> Any:
    """The scalar in one lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, value, values[0], value)
        return _whole(builder, [builder.extract_element(part, values[1]) for part in parts])

    return value.dtype(value, types.intp), generate


@intrinsic
def scratch(context: Any, like: Any, count: Any) -> Any:
    """Room on the stack for `count` lanes of the kind of `like`, to index. Call it outside every loop."""
    kind = _kind(like)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.alloca(context.get_value_type(kind), values[1])

    return types.CPointer(kind)(like, types.intp), generate


def _element(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any]:
    """The address of array[index], and how many items its row holds from there on."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    if isinstance(kinds[1], types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    else:
        given = zip(values[1:2], kinds[1:2], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index), left


def _row(context: Any, builder: Any, kinds: Any, values: Any, count: int) -> tuple[Any, Any, Any]:
    """The address of a run of `count` items, their type as one vector, and which of them lie in the row."""
    address, left = _element(context, builder, kinds, values)
    dtype = kinds[0].dtype
    parts = 1 + isinstance(dtype, types.Complex)
    vector = ir.VectorType(context.get_value_type(getattr(dtype, "underlying_float", dtype)), parts * count)
    items = ir.VectorType(_INDEX, vector.count)([i // parts for i in range(vector.count)])
    inside = builder.icmp_signed("<", items, _broadcast(builder, builder.trunc(left, _INDEX), vector.count))
    return builder.bitcast(address, vector.as_pointer()), vector, inside


def _convert(builder: Any, vector: Any, element: Any) -> Any:
    source, target = vector.type.element, ir.VectorType(element, vector.type.count)
    if isinstance(source, ir.IntType) != isinstance(element, ir.IntType):
        signed = source == _INDEX or element == _INDEX
        names = ("uitofp", "sitofp") if isinstance(source, ir.IntType) else ("fptoui", "fptosi")
        return getattr(builder, names[signed])(vector, target)
    return (builder.fpext if element == ir.DoubleType() else builder.fptrunc)(vector, target)


def _as_lanes(context: Any, builder: Any, items: Any, kind: _LanesType) -> Any:
    """From consecutive items, whose real and imaginary parts alternate if they are complex."""
    items, parts = _convert(builder, items, context.get_value_type(kind.part)), 1 + kind.is_complex
    orders = [range(part, items.type.count, parts) for part in range(parts)]
    return _whole(builder, [_shuffle(builder, items, items, order) for order in orders])


def _loader(kind_for: Callable[[Any], _LanesType]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        address, vector, inside = _row(context, builder, signature.args, values, kind.count)
        name = f"llvm.masked.load.{_suffix(vector(None))}.p0"
        items = _call(builder, name, vector, address, _INDEX(1), inside, vector(None))
        return _as_lanes(context, builder, items, kind)

    return intrinsic(lambda context, array, index: (kind_for(array)(array, index), generate))


load = _loader(_kind)
"""Consecutive items of a contiguous row, from array[index] on. Lanes past the row's end hold 0."""
load_doubles = _loader(lambda array: _kind(types.float64, array))
"""As `load`, in double precision whatever the array's."""


@intrinsic
def doubled(context: Any, singles: Any, half: Any) -> Any:
    """The first (0) or the second (1) half of real lanes in single precision, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (_shuffle(builder, values[0], values[0], range(i, i + DOUBLES)) for i in (0, DOUBLES))
        return _convert(
            builder, builder.select(cgutils.is_null(builder, values[1]), low, high), ir.DoubleType()
        )

    return _REAL[DOUBLES](singles, types.intp), generate


@intrinsic
def store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes the lanes from array[index] on, in the array's precision, as far as the row goes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector, inside = _row(context, builder, signature.args, values, value.count)
        parts = _parts(context, builder, value, values[2], value)
        order = [i // len(parts) + i % len(parts) * value.count for i in range(vector.count)]
        items = _convert(builder, _shuffle(builder, parts[0], parts[-1], order), vector.element)
        masked = f"llvm.masked.store.{_suffix(items)}.p0", ir.VoidType(), items, address, _INDEX(1), inside
        if "+avx512f" in _features(context):
            _call(builder, *masked)
            return
        # Without AVX-512, AMD's processors are slow to mask a store, and only a row's end needs it.
        _, left = _element(context, builder, signature.args, values)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(value.count)), True) as (fits, is_cut):
            with fits:
                builder.store(items, address, align=1)
            with is_cut:
                _call(builder, *masked)

    return types.none(array, index, value), generate


@intrinsic
def gather(context: Any, array: Any, index: Any, offsets: Any) -> Any:
    """For each lane, the item that lies `offsets` items after array[index], in the offsets' precision.

    Offsets are rounded towards 0, and the caller keeps them within the array. Separate loads are used, since
    the gather instructions of many processors are slower.
    """
    kind = _kind(offsets, array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        steps = _convert(builder, values[2], _INDEX)
        each = [builder.extract_element(steps, _INDEX(i)) for i in range(kind.count)]
        return _gather(context, builder, signature, values, each)

    return kind(array, index, offsets), generate


@intrinsic
def look_up(context: Any, array: Any, index: Any, offsets: Any, start: Any) -> Any:
    """As `gather`, in the array's precision, for a whole vector of offsets from offsets[start] on."""
    kind = _kind(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, _ = _element(context, builder, signature.args[2:], values[2:])
        each = [builder.load(builder.gep(first, [_INDEX(i)])) for i in range(kind.count)]
        return _gather(context, builder, signature, values, each)

    return kind(array, index, offsets, start), generate


def _gather(context: Any, builder: Any, signature: Any, values: Any, offsets: list[Any]) -> Any:
    first, _ = _element(context, builder, signature.args, values)
    dtype, kind = signature.args[0].dtype, signature.return_type
    item = ir.VectorType(
        context.get_value_type(getattr(dtype, "underlying_float", dtype)), 1 + kind.is_complex
    )
    addresses = [builder.bitcast(builder.gep(first, [offset]), item.as_pointer()) for offset in offsets]
    runs = [builder.load(address, align=1) for address in addresses]
    while len(runs) > 1:
        order = range(2 * runs[0].type.count)
        runs = [_shuffle(builder, *pair, order) for pair in zip(runs[::2], runs[1::2], strict=True)]
    return _as_lanes(context, builder, runs[0], kind)


@intrinsic
def gather_block(
    context: Any, array: Any, index: Any, offsets: Any, rows: Any, columns: Any, into: Any
) -> Any:
    """into[k] = `gather` at offsets + k, for every k below len(rows)·len(columns), from a complex128 array.

    Each lane's items lie together, so they are loaded whole and transposed. The two tuples give only their
    lengths, which the compiler knows.
    """
    values_per_lane = 2 * len(rows) * len(columns)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first, _ = _element(context, builder, signature.args, values)
        steps = _convert(builder, values[2], _INDEX)
        starts = [builder.gep(first, [builder.extract_element(steps, _INDEX(i))]) for i in range(DOUBLES)]
        for done in range(0, values_per_lane, DOUBLES):
            run = ir.VectorType(ir.DoubleType(), min(DOUBLES, values_per_lane - done))
            addresses = [builder.gep(start, [_INDEX(done // 2)]) for start in starts]
            runs = [builder.load(builder.bitcast(each, run.as_pointer()), align=1) for each in addresses]
            square = [_shuffle(builder, each, each, [i % run.count for i in range(DOUBLES)]) for each in runs]
            parts = _transposed(builder, square)
            for i in range(0, run.count, 2):
                builder.store(
                    _whole(builder, parts[i : i + 2]), builder.gep(values[5], [_INDEX((done + i) // 2)])
                )

    return types.none(array, index, offsets, rows, columns, into), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swaps the off-diagonal blocks of a square of vectors, at each size of block (Eklundh's method)."""
    size, block = len(rows), len(rows) // 2
    while block:
        upper = [size + i - block if i & block else i for i in range(size)]
        lower = [size + i if i & block else i + block for i in range(size)]
        rows = [
            _shuffle(builder, rows[i & ~block], rows[i | block], lower if i & block else upper)
            for i in range(size)
        ]
        block //= 2
    return rows


@intrinsic
def no_sums(context: Any) -> Any:
    """64 sums of 16 bits, all 0, for `add_looked_up`."""
    return _SUMS(), lambda context, builder, signature, values: context.get_value_type(_SUMS)(None)


@intrinsic
def add_looked_up(
    context: Any, sums: Any, table: Any, patterns: Any, places: Any, index: Any, rows: Any, runs: Any
) -> Any:
    """sums[i] + Σ table[start + patterns[pattern + i]], for flat arrays of bytes, over len(rows) consecutive
    pairs (start, pattern) from places[index] on. Those bytes must add up to a byte.

    The patterns are below `RUN`·len(runs), which is at most 64. The tuples give only their lengths, which the
    compiler knows. The sums are in a form of their own until `finished_sums`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bases = [context.make_array(signature.args[i])(context, builder, values[i]).data for i in (1, 2)]
        first, found = _element(context, builder, signature.args[3:], values[3:])[0], None
        for row in range(len(rows)):
            pair = [builder.load(builder.gep(first, [_INDEX(2 * row + i)])) for i in range(2)]
            window, order = (builder.gep(base, [offset]) for base, offset in zip(bases, pair, strict=True))
            own = _permute(builder, _features(context), window, _bytes_at(builder, order, BYTES), len(runs))
            found = own if found is None else builder.add(found, own)
        # Widening bytes takes shuffles. Instead add them as 32 words, and beside those the high bytes alone.
        words = builder.bitcast(found, ir.VectorType(values[0].type.element, BYTES // 2))
        high = builder.lshr(words, words.type([_BYTE_BITS] * words.type.count))
        return builder.add(values[0], _shuffle(builder, words, high, range(BYTES)))

    return sums(sums, table, patterns, places, index, rows, runs), generate


def _bytes_at(builder: Any, address: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(ir.IntType(8), count).as_pointer()), align=1)


def _permute(builder: Any, features: list[str], window: Any, order: Any, runs: int) -> Any:
    """window[order]: one instruction with AVX-512 VBMI, a shuffle for each run with AVX2, else loads."""
    if "+avx512vbmi" in features:
        whole = _bytes_at(builder, window, BYTES)
        return _call(builder, "llvm.x86.avx512.permvar.qi.512", order.type, whole, order)
    if "+avx2" not in features:
        found = order
        for i in map(_INDEX, range(BYTES)):
            entry = builder.load(builder.gep(window, [builder.extract_element(order, i)]))
            found = builder.insert_element(found, entry, i)
        return found
    halves, half = [], BYTES // 2
    for start in (0, half):
        part = _shuffle(builder, order, order, range(start, start + half))
        for first in range(0, runs * RUN, RUN):
            # Loaded by itself, a run reaches both halves of a register with no shuffle.
            entries = _bytes_at(builder, builder.gep(window, [_INDEX(first)]), RUN)
            entries = _shuffle(builder, entries, entries, [*range(RUN)] * 2)
            picked = _call(builder, "llvm.x86.avx2.pshuf.b", part.type, entries, part)
            is_here = builder.icmp_signed(">=", part, part.type([first] * half))
            found = builder.select(is_here, picked, found) if first else picked
        halves.append(found)
    return _shuffle(builder, halves[0], halves[1], range(BYTES))


def _even_and_odd(builder: Any, sums: Any) -> tuple[Any, Any]:
    half = BYTES // 2
    words, high = (_shuffle(builder, sums, sums, range(start, start + half)) for start in (0, half))
    return builder.sub(words, builder.shl(high, high.type([_BYTE_BITS] * half))), high


def _finish(builder: Any, sums: Any) -> Any:
    return _shuffle(
        builder, *_even_and_odd(builder, sums), [i // 2 + i % 2 * BYTES // 2 for i in range(BYTES)]
    )


def _largest_sum(builder: Any, sums: Any) -> Any:
    return _reduce(builder, "umax", _shuffle(builder, *_even_and_odd(builder, sums), range(BYTES)))


finished_sums = _unary(_finish)
"""The 64 sums of `add_looked_up`, in order."""
largest_sum = _unary(_largest_sum, lambda kind: kind.dtype)
"""The greatest of the 64 sums of `add_looked_up`."""
