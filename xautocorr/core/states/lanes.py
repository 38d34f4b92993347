"""Eight float64 that compiled code treats as one value, and the reading of samples.

The compiler does not vectorise a loop over a handful of columns, nor one over a
recurrence, so the kernel says which numbers go side by side. LLVM lowers the vectors
to whatever registers the processor has.

Memory is given by its address, because passing an array costs two atomic operations.
Nothing here checks bounds, and the caller keeps the array alive.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
HALF = LANES // 2

# The sample types that are read in place. A `kind` is an index into this list. It is
# chosen when the kernel runs, so that one compilation serves them all.
KINDS = [np.dtype(code) for code in ("f8", "f4", "i1", "i2", "i4", "i8")]
_DOUBLE = ir.DoubleType()
_ELEMENTS = [_DOUBLE, ir.FloatType(), *(ir.IntType(n) for n in (8, 16, 32, 64))]

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class Lanes(types.Type):  # type: ignore[misc]
    """The type of a vector, as numba sees it."""


_LANES = Lanes("Lanes")
_SQUARE = types.UniTuple(_LANES, LANES)
register_model(Lanes)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR)
)


def _operation(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *operands)` into a function for compiled code."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = emit(builder, *_unpack(builder, args[0]))
            return context.get_dummy_value() if result is None else result

        def typer(context: Any, *args: Any) -> Any:
            plain = [types.unliteral(kind) for kind in args]
            return returns(types.StarArgTuple.from_types(plain)), generate

        return intrinsic(typer)

    return define


def _unpack(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, i) for i in range(len(values.type))]


def _pack(builder: Any, vectors: list[Any]) -> Any:
    square = ir.ArrayType(_VECTOR, LANES)(ir.Undefined)
    for i, vector in enumerate(vectors):
        square = builder.insert_value(square, vector, i)
    return square


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, LANES)(order))


def _places(builder: Any, first: Any, pitch: Any) -> list[Any]:
    return [builder.add(first, builder.mul(pitch, pitch.type(k))) for k in range(LANES)]


def _read(builder: Any, kind: Any, places: list[Any], result: Any) -> list[Any]:
    """Emit a load at each address, converted to a float64 or to a vector."""
    cases = [builder.append_basic_block() for _ in _ELEMENTS]
    done = builder.append_basic_block()
    switch = builder.switch(kind, cases[0])
    builder.position_at_end(done)
    values = [builder.phi(result) for _ in places]
    for number, (case, element) in enumerate(zip(cases, _ELEMENTS, strict=True)):
        switch.add_case(kind.type(number), case)
        builder.position_at_end(case)
        stored = ir.VectorType(element, LANES) if result == _VECTOR else element
        for value, place in zip(values, places, strict=True):
            read = builder.load(builder.inttoptr(place, stored.as_pointer()), align=1)
            if isinstance(element, ir.IntType):
                read = builder.sitofp(read, result)
            elif stored != result:
                read = builder.fpext(read, result)
            value.add_incoming(read, case)
        builder.branch(done)
    builder.position_at_end(done)
    return values


@_operation(types.float64)
def read_one(builder: Any, kind: Any, address: Any) -> Any:
    """The sample at an address."""
    return _read(builder, kind, [address], _DOUBLE)[0]


@_operation(_SQUARE)
def read_square(builder: Any, kind: Any, address: Any, pitch: Any) -> Any:
    """Eight adjacent samples from each of the eight places `address + k * pitch`."""
    places = _places(builder, address, pitch)
    return _pack(builder, _read(builder, kind, places, _VECTOR))


def _prefetch(locality: int, builder: Any, address: Any, pitch: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
    for_reading, keep, is_data = _INT(0), _INT(locality), _INT(1)
    for place in _places(builder, address, pitch):
        builder.call(
            function, [builder.inttoptr(place, pointer), for_reading, keep, is_data]
        )


# Ask the first- or second-level cache for a later `read_square`. Any address will do.
prefetch_near = _operation(types.void)(functools.partial(_prefetch, 3))
prefetch_far = _operation(types.void)(functools.partial(_prefetch, 2))


@_operation(_SQUARE)
def transpose(builder: Any, square: Any) -> Any:
    """Swap the rows and the lanes of eight vectors."""
    rows = _unpack(builder, square)
    for bit in (1, 2, 4):
        low = [(k ^ bit) + LANES if k & bit else k for k in range(LANES)]
        high = [k + LANES if k & bit else k ^ bit for k in range(LANES)]
        rows = [
            _shuffle(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low)
            for k in range(LANES)
        ]
    return _pack(builder, rows)


@_operation(_SQUARE)
def join_halves(builder: Any, lower: Any, upper: Any) -> Any:
    """The lower lanes of eight vectors, with the upper lanes of eight others."""
    order = [k if k < HALF else k + LANES for k in range(LANES)]
    pairs = zip(_unpack(builder, lower), _unpack(builder, upper), strict=True)
    return _pack(builder, [_shuffle(builder, a, b, order) for a, b in pairs])


def _vector_at(builder: Any, address: Any, at: Any) -> Any:
    element = builder.gep(builder.inttoptr(address, _DOUBLE.as_pointer()), [at])
    return builder.bitcast(element, _VECTOR.as_pointer())


@_operation(_LANES)
def load(builder: Any, address: Any, at: Any) -> Any:
    """Elements [at, at + 8) of the float64 array at an address."""
    return builder.load(_vector_at(builder, address, at), align=8)


@_operation(types.void)
def store(builder: Any, address: Any, at: Any, value: Any) -> None:
    """The reverse of `load`."""
    builder.store(value, _vector_at(builder, address, at), align=8)


@_operation(_LANES)
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    vector = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


@_operation(_LANES)
def fill_nan(builder: Any, value: Any, other: Any) -> Any:
    """`value`, with `other` in the lanes where it is NaN."""
    return builder.select(builder.fcmp_unordered("uno", value, value), other, value)


@_operation(_LANES)
def where_zero(builder: Any, test: Any, value: Any) -> Any:
    """`value` in the lanes where `test` is zero, and zero in the others."""
    zero = _VECTOR([0.0] * LANES)
    return builder.select(builder.fcmp_ordered("==", test, zero), value, zero)


@_operation(types.int64)
def valid_bits(builder: Any, value: Any) -> Any:
    """An integer whose bit k is set if lane k is not NaN."""
    valid = builder.fcmp_ordered("ord", value, value)
    return builder.zext(builder.bitcast(valid, ir.IntType(LANES)), ir.IntType(64))


def _define_operator(python_operator: Any, instruction: str) -> None:
    apply = _operation(_LANES)(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    overload(python_operator)(
        lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
