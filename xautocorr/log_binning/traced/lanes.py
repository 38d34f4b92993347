"""These traced functions read samples of any type into lanes.

`compiling/tracing.py` explains tracing. A *lane* is one element of a vector register,
and usually holds one series. Samples are given by their address, and the caller keeps
their array alive.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from xautocorr.compiling.tracing import (
    BUILDER,
    DOUBLE,
    INDEX,
    INT32,
    Value,
    shuffle,
    switch,
    traced,
)

# Four lanes fill one register of AVX2. With eight, the samples of a group alone would
# take all 16 registers, and memory could not deliver them any faster.
LANES = 4
# A *group* is this many samples of each lane, which are read at a time.
GROUP = 8
_VECTOR, _BYTES = ir.VectorType(DOUBLE, LANES), ir.IntType(8).as_pointer()

# These sample types are read in place. A `kind` is an index into this list. It is
# chosen when the kernel runs, so that one compilation serves them all.
KINDS = [np.dtype(code) for code in ("f8", "f4", "i1", "i2", "i4", "i8", "?")]
_FLOAT64, _INT8 = (KINDS.index(np.dtype(code)) for code in ("f8", "i1"))
_ELEMENTS = [DOUBLE, ir.FloatType(), *(ir.IntType(n) for n in (8, 16, 32, 64, 8))]


def _pointers(address: Value, offsets: list[Any]) -> list[Any]:
    """Return a pointer for each offset from an address.

    The pointers share one base, so that the compiler keeps the offsets in registers.
    """
    base = Value(BUILDER.get().inttoptr(address.code, _BYTES))
    return [base.at(offset).code for offset in offsets]


def _read(
    kind: int, address: Value, offsets: list[Any], result_type: Any
) -> list[Value]:
    """Load at each byte offset from an address, and convert to `result_type`.

    That type is either one float64, or a vector of them.
    """
    builder, element, values = BUILDER.get(), _ELEMENTS[kind], []
    stored_type = ir.VectorType(element, LANES) if result_type == _VECTOR else element
    for pointer in _pointers(address, offsets):
        loaded = builder.load(
            builder.bitcast(pointer, stored_type.as_pointer()), align=1
        )
        if KINDS[kind].kind == "b":  # Any byte but 0 is true: Pillow writes 255.
            is_true = builder.icmp_unsigned("!=", loaded, stored_type(None))
            loaded = builder.sitofp(builder.zext(is_true, stored_type), result_type)
        elif isinstance(element, ir.IntType):
            loaded = builder.sitofp(loaded, result_type)
        elif stored_type != result_type:
            loaded = builder.fpext(loaded, result_type)
        values.append(Value(loaded))
    return values


@traced(types.float64)
def read_one(kind: Value, address: Value) -> Value:
    """Read the sample at an address."""
    return switch(kind, len(KINDS), lambda k: _read(k, address, [0], DOUBLE)[0])


def read_rows(kind: int, address: Value, stride: Any) -> tuple[Value, ...]:
    """Read a group as one vector for each step, if the series are adjacent in memory.

    Successive steps are `stride` bytes apart.
    """
    return tuple(_read(kind, address, [k * stride for k in range(GROUP)], _VECTOR))


def read_transposed(kind: int, address: Value, pitch: Any) -> tuple[Value, ...]:
    """Read a group as one vector for each step, if the steps are adjacent in memory.

    The series are `pitch` bytes apart. Each load takes four steps of one series, and
    two rounds of shuffles transpose each 4 × 4 block.
    """
    block_offsets = [k * KINDS[kind].itemsize for k in range(0, GROUP, LANES)]
    offsets = [
        block_offset + lane * pitch
        for block_offset in block_offsets
        for lane in range(LANES)
    ]
    rows = _read(kind, address, offsets, _VECTOR)
    for bit in (1, 2):
        low_order = [(k ^ bit) + LANES if k & bit else k for k in range(LANES)]
        high_order = [k + LANES if k & bit else k ^ bit for k in range(LANES)]
        rows = [
            shuffle(rows[k & ~bit], rows[k | bit], high_order if k & bit else low_order)
            for k in range(GROUP)
        ]
    return tuple(rows)


def read_apart(address: Value, stride: Any) -> Any:
    """Read a float64 for each lane, from places that are `stride` bytes apart."""
    vector, offsets = _VECTOR(ir.Undefined), [k * stride for k in range(LANES)]
    for k, value in enumerate(_read(_FLOAT64, address, offsets, DOUBLE)):
        vector = BUILDER.get().insert_element(vector, value.code, INT32(k))
    return Value(vector)


def read_bytes(address: Value) -> Any:
    """Read an int8 for each lane, from adjacent places."""
    return _read(_INT8, address, [0], _VECTOR)[0]


def total(lanes: Any) -> Value:
    """Add up the lanes to one float."""
    for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
        lanes = lanes + shuffle(lanes, lanes, order)
    return Value(BUILDER.get().extract_element(lanes.code, INT32(0)))


def prefetch(address: Any, pitch: Any) -> None:
    """Prefetch four cache lines, `pitch` bytes apart, as many as a group fills.

    A prefetch cannot fault, so the addresses may lie outside the array.
    """
    builder = BUILDER.get()
    signature = ir.FunctionType(ir.VoidType(), [_BYTES, INT32, INT32, INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], signature)
    for_reading, second_level, is_data = INT32(0), INT32(2), INT32(1)
    for place in _pointers(address, [k * pitch for k in range(LANES)]):
        builder.call(function, [place, for_reading, second_level, is_data])


def valid_bits(lanes: Any) -> Value:
    """Return an integer whose bit k is set if lane k is not NaN."""
    builder, valid = BUILDER.get(), lanes == lanes
    return Value(builder.zext(builder.bitcast(valid.code, ir.IntType(LANES)), INDEX))
