"""This module traces Python arithmetic on vectors of float64 into compiled code.

The compiler vectorises neither a loop over a handful of columns nor a recurrence, so
this module lets code say which numbers go side by side in a vector. Each element of a
vector is a *lane*. LLVM lowers the vectors to whatever registers the processor has.

A `traced` function runs once, while its caller is compiled, on `Value`s that emit an
instruction for each operation. That is many times quicker than numba's analysis of the
same lines, and the functions that it calls need no decorator. It cannot branch on a
`Value`: use `where` and `switch` to choose, and `each` to loop. Nothing here checks
bounds.
"""

import math
from collections.abc import Callable, Iterator
from contextvars import Context, ContextVar
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic, models, register_model

# A vector has this many lanes, unless it is loaded with another number.
LANES = 8
DOUBLE, INDEX, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
VECTOR = ir.VectorType(DOUBLE, LANES)

State = TypeVar("State")
# Compiled code holds a pointer in place of an array that it only indexes. See `row_of`.
Pointer = Any

BUILDER: ContextVar[Any] = ContextVar("builder")
"""This holds LLVM's builder for the function that is being traced."""


class Lanes(types.Type):  # type: ignore[misc]
    """This is numba's type for a vector of n lanes."""

    def __init__(self, n: int) -> None:
        super().__init__(f"Lanes({n})")
        self.vector = ir.VectorType(DOUBLE, n)


register_model(Lanes)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector)
)

_FLOAT_INSTRUCTIONS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
}
_INTEGER_INSTRUCTIONS = {"add": "add", "subtract": "sub", "multiply": "mul"}
_INTEGER_INSTRUCTIONS |= {"floor_divide": "udiv"}
_COMPARISONS = {"less": "<", "greater": ">", "greater_equal": ">=", "equal": "=="}
# Minimum and maximum are traced as a comparison and a choice, which the processor does
# in one instruction. Unlike numpy's, they give the second operand if either is NaN.
_MIN_MAX_TESTS = {"minimum": np.less, "maximum": np.greater}


class Value(np.lib.mixins.NDArrayOperatorsMixin):
    """A traced value is a vector of floats or booleans, one integer, or a pointer.

    A float, or an integer that is combined with floats, is broadcast to every lane.
    """

    def __init__(self, code: Any) -> None:
        self.code = code

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet; choose with where()")

    def __array_ufunc__(self, ufunc: Any, _: str, *operands: Any, **out: Any) -> Any:
        builder, name = BUILDER.get(), ufunc.__name__
        if name in _MIN_MAX_TESTS:
            return where(_MIN_MAX_TESTS[name](*operands), *operands)
        if name == "log":
            return _log(self)
        if all(map(_is_integer, operands)) and name in _INTEGER_INSTRUCTIONS:
            codes = [_index(x) for x in operands]
            return Value(getattr(builder, _INTEGER_INSTRUCTIONS[name])(*codes))
        codes = _vectors(*operands)
        if name in _FLOAT_INSTRUCTIONS:
            code = getattr(builder, _FLOAT_INSTRUCTIONS[name])(
                *codes, flags=["contract"]
            )
        elif name in _COMPARISONS:
            code = builder.fcmp_ordered(_COMPARISONS[name], *codes)
        else:  # LLVM has numpy's name for sqrt, floor and copysign.
            kind = codes[0].type
            signature = ir.FunctionType(kind, [kind] * len(codes))
            function = builder.module.declare_intrinsic(
                f"llvm.{name}.v{kind.count}f64", fnty=signature
            )
            code = builder.call(function, codes)
        return Value(code)

    def whole(self) -> "Value":
        """Convert a single float to an integer."""
        return Value(BUILDER.get().fptosi(self.code, INDEX))

    def at(self, offset: Any) -> "Value":
        """Return the pointer that lies `offset` elements further on."""
        return Value(BUILDER.get().gep(self.code, [_index(offset)]))

    def __getitem__(self, offset: Any) -> Any:
        return Value(BUILDER.get().load(self.at(offset).code))

    def __setitem__(self, offset: Any, lanes: Any) -> None:
        """Store the first lane as one float, `offset` elements from this pointer."""
        first = BUILDER.get().extract_element(_vector(lanes), INT32(0))
        BUILDER.get().store(first, self.at(offset).code)

    def load(self, offset: Any, n: int = LANES) -> Any:
        """Load n adjacent floats, one into each lane."""
        return Value(BUILDER.get().load(self._vector_pointer(offset, n), align=8))

    def store(self, offset: Any, lanes: Any) -> None:
        vector = _vector(lanes)
        BUILDER.get().store(
            vector, self._vector_pointer(offset, vector.type.count), align=8
        )

    def _vector_pointer(self, offset: Any, n: int) -> Any:
        kind = ir.VectorType(DOUBLE, n).as_pointer()
        return BUILDER.get().bitcast(self.at(offset).code, kind)


class Array(NamedTuple):
    """A traced function receives a contiguous array in this form."""

    data: Value
    shape: tuple[Value, ...]

    def row(self, index: Any) -> Value:
        return self.data.at(math.prod(self.shape[1:], start=index))


def traced(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that traces a function, so that compiled code can call it.

    `returns` is the type of its result, or a function of its arguments' types.
    """

    def define(function: Callable[..., Any]) -> Any:
        if config.DISABLE_JIT:
            return _refuse_without_jit

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            trace = Context()
            trace.run(BUILDER.set, builder)
            arguments = _from_numba(context, builder, signature.args[0], args[0])
            result = trace.run(function, *arguments)
            if result is None:
                return context.get_dummy_value()
            return _to_numba(context, builder, returns, result)

        def typer(context: Any, *args: Any) -> Any:
            plain = [types.unliteral(kind) for kind in args]
            if any(isinstance(x, types.Array) and x.layout != "C" for x in plain):
                raise TypeError(f"{function.__name__} takes only contiguous arrays")
            kind = returns if isinstance(returns, types.Type) else returns(*plain)
            return kind(types.StarArgTuple.from_types(plain)), generate

        return intrinsic(typer)

    return define


def _refuse_without_jit(*args: Any) -> None:
    raise RuntimeError(
        "xautocorr's kernels exist only in compiled form, so they cannot run with "
        "NUMBA_DISABLE_JIT; unset it"
    )


@traced(lambda array, _: types.CPointer(array.dtype))
def row_of(array: Array, index: Any) -> Value:
    """Return a pointer to `array[index]`.

    A pointer is cheaper than a view, both to compile and to pass. But it does not keep
    the array alive, so the array must be one that the Python caller holds.
    """
    return array.row(index)


@traced(lambda pointer, _: pointer)
def offset_by(pointer: Value, n: Any) -> Value:
    """Return the pointer that lies n elements further on."""
    return pointer.at(n)


def where(test: Any, value: Any, otherwise: Any) -> Any:
    """Return `value` in the lanes that pass the test, and `otherwise` in the rest."""
    return Value(BUILDER.get().select(*_vectors(test, value, otherwise)))


def shuffle(a: Value, b: Value, order: list[int]) -> Any:
    """Return the lanes that `order` picks from the lanes of `a` followed by `b`."""
    mask = ir.VectorType(INT32, len(order))(order)
    return Value(BUILDER.get().shuffle_vector(a.code, b.code, mask))


def places(pointer: Value, offsets: Value) -> list[Value]:
    """Return `pointer + offset` for each lane of `offsets`, which are whole numbers."""
    builder = BUILDER.get()
    lanes = (builder.extract_element(offsets.code, INT32(k)) for k in range(LANES))
    return [pointer.at(Value(x).whole()) for x in lanes]


def gather_pairs(pointers: list[Value], offset: Any) -> tuple[Any, Any]:
    """Load two adjacent floats at `offset` from each lane's pointer.

    Return a vector of the first floats, and a vector of the second floats.
    """
    pairs = [pointer.load(offset, 2) for pointer in pointers]
    quadruples = [shuffle(pairs[k], pairs[k + 2], [0, 1, 2, 3]) for k in (0, 4, 1, 5)]
    even_lane_pairs, odd_lane_pairs = (
        shuffle(quadruples[k], quadruples[k + 1], list(range(LANES))) for k in (0, 2)
    )
    order = [lane // 2 * 2 + lane % 2 * LANES for lane in range(LANES)]
    return shuffle(even_lane_pairs, odd_lane_pairs, order), shuffle(
        even_lane_pairs, odd_lane_pairs, [k + 1 for k in order]
    )


def each(n: Any) -> Iterator[Any]:
    """Trace a loop that runs n times in compiled code, as `for i in each(n)`.

    Python runs the body only once. To carry a value from one iteration to the next, or
    out of the loop, hold it in a `Kept`.
    """
    builder = BUILDER.get()
    entry_block = builder.block
    test_block, body_block, exit_block = map(
        builder.append_basic_block, ("test", "body", "done")
    )
    builder.branch(test_block)

    builder.position_at_end(test_block)
    index = builder.phi(INDEX)
    index.add_incoming(INDEX(0), entry_block)
    builder.cbranch(builder.icmp_signed("<", index, _index(n)), body_block, exit_block)

    builder.position_at_end(body_block)
    yield Value(index)
    index.add_incoming(builder.add(index, INDEX(1), flags=["nsw"]), builder.block)
    builder.branch(test_block)

    builder.position_at_end(exit_block)


def switch(index: Value, n: int, case: Callable[[int], State]) -> State:
    """Trace `case(k)` for each k below n, and run the one that `index` names."""
    builder = BUILDER.get()
    *blocks, exit_block = (builder.append_basic_block() for _ in range(n + 1))
    jump, results, end_blocks = builder.switch(index.code, blocks[0]), [], []
    for k, block in enumerate(blocks):
        jump.add_case(INDEX(k), block)
        builder.position_at_end(block)
        results.append(case(k))
        end_blocks.append(builder.branch(exit_block).parent)
    builder.position_at_end(exit_block)

    def joined(*values: Value) -> Value:
        phi = builder.phi(values[0].code.type)
        for value, end in zip(values, end_blocks, strict=True):
            phi.add_incoming(value.code, end)
        return Value(phi)

    result: State = _map_nested(joined, *results)
    return result


class Kept(Generic[State]):
    """This carries vectors, or nested tuples of them, between iterations of a loop."""

    def __init__(self, start: State, n: int = LANES) -> None:
        builder, self.n = BUILDER.get(), n
        # LLVM moves a stack slot into a register only if the slot is allocated in the
        # function's entry block.
        with builder.goto_entry_block():
            self.slots = _map_nested(
                lambda _: builder.alloca(ir.VectorType(DOUBLE, n)), start
            )
        self.value = start

    @property
    def value(self) -> State:
        builder = BUILDER.get()
        loaded: State = _map_nested(lambda slot: Value(builder.load(slot)), self.slots)
        return loaded

    @value.setter
    def value(self, new: State) -> None:
        builder = BUILDER.get()
        _map_nested(
            lambda x, slot: builder.store(_vector(x, self.n), slot), new, self.slots
        )


def _log(x: Value) -> Any:
    """Return log x, or NaN unless x is finite and above 10^−307.

    LLVM's logarithm would work lane by lane. With x = 2ⁿ m and m within a factor √2 of
    1, this uses log m = 2 artanh((m − 1)/(m + 1)).
    """
    builder, integer_vector = BUILDER.get(), ir.VectorType(INDEX, LANES)
    bits, mantissa_bits = (
        builder.bitcast(x.code, integer_vector),
        integer_vector([52] * LANES),
    )
    sqrt_half_bits = builder.bitcast(_vector(math.sqrt(0.5)), integer_vector)
    n = builder.ashr(builder.sub(bits, sqrt_half_bits), mantissa_bits)
    m = Value(builder.bitcast(builder.sub(bits, builder.shl(n, mantissa_bits)), VECTOR))
    exponent = builder.sitofp(builder.trunc(n, ir.VectorType(INT32, LANES)), VECTOR)
    z = (m - 1) / (m + 1)
    series: Any = 0.0
    for k in range(19, 0, -2):
        series = series * (z * z) + 2 / k
    return where(
        x > 1e-307, Value(exponent) * math.log(2) + z * series + (x - x), np.nan
    )


def _map_nested(function: Callable[..., Any], *nests: Any) -> Any:
    """Apply a function to the corresponding leaves of several nested tuples."""
    if not isinstance(first := nests[0], tuple):
        return function(*nests)
    items = [_map_nested(function, *parts) for parts in zip(*nests, strict=True)]
    return getattr(first, "_make", tuple)(items)


def _from_numba(context: Any, builder: Any, kind: Any, code: Any) -> Any:
    """Convert an argument from numba's form to the form that traced code takes."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value=code)
        sizes = [builder.extract_value(array.shape, k) for k in range(kind.ndim)]
        return Array(Value(array.data), tuple(Value(n) for n in sizes))
    if not isinstance(kind, types.BaseTuple):
        return Value(code)
    items = [
        _from_numba(context, builder, part, builder.extract_value(code, k))
        for k, part in enumerate(kind)
    ]
    is_named = isinstance(kind, types.BaseNamedTuple)
    return kind.instance_class(*items) if is_named else tuple(items)


def _to_numba(context: Any, builder: Any, kind: Any, result: Any) -> Any:
    """Convert the result of a traced function to numba's form."""
    if isinstance(result, Value):
        return result.code
    items = [
        _to_numba(context, builder, *pair) for pair in zip(kind, result, strict=True)
    ]
    return context.make_tuple(builder, kind, items)


def _is_integer(x: Any) -> bool:
    return bool(x.code.type == INDEX) if isinstance(x, Value) else isinstance(x, int)


def _index(x: Any) -> Any:
    return x.code if isinstance(x, Value) else INDEX(x)


def _is_vector(x: Any) -> bool:
    return isinstance(x, Value) and isinstance(x.code.type, ir.VectorType)


def _vectors(*operands: Any) -> list[Any]:
    """Broadcast the scalar operands to as many lanes as the vector operands have."""
    n = next((x.code.type.count for x in operands if _is_vector(x)), LANES)
    return [_vector(x, n) for x in operands]


def _vector(x: Any, n: int = LANES) -> Any:
    builder, kind = BUILDER.get(), ir.VectorType(DOUBLE, n)
    if not isinstance(x, Value):
        return kind([float(x)] * n)
    if _is_vector(x):
        return x.code
    number = builder.sitofp(x.code, DOUBLE) if _is_integer(x) else x.code
    one = Value(builder.insert_element(kind(ir.Undefined), number, INT32(0)))
    return shuffle(one, one, [0] * n).code
