"""The reading of samples of any type into lanes, to be traced.

Samples are given by their address, and the caller keeps their array alive.
"""

from collections.abc import Sequence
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
    traced,
)

# Four lanes fill one register of AVX2. With eight, the samples of a group alone would
# take all 16 registers, and memory could not deliver them any faster.
LANES = 4
# The samples of each lane that are read at a time.
GROUP = 8
_VECTOR = ir.VectorType(DOUBLE, LANES)

# The sample types that are read in place. A `kind` is an index into this list. It is
# chosen when the kernel runs, so that one compilation serves them all.
KINDS = [np.dtype(code) for code in ("f8", "f4", "i1", "i2", "i4", "i8", "?")]
_ELEMENTS = [DOUBLE, ir.FloatType(), *(ir.IntType(n) for n in (8, 16, 32, 64, 8))]


def _read(kind: Value, addresses: Sequence[Value], result: Any) -> list[Value]:
    """A load at each address, converted to a float64 or to a vector."""
    builder = BUILDER.get()
    cases = [builder.append_basic_block() for _ in _ELEMENTS]
    done = builder.append_basic_block()
    switch = builder.switch(kind.code, cases[0])
    builder.position_at_end(done)
    values = [builder.phi(result) for _ in addresses]
    for number, (case, element) in enumerate(zip(cases, _ELEMENTS, strict=True)):
        switch.add_case(INDEX(number), case)
        builder.position_at_end(case)
        stored = ir.VectorType(element, LANES) if result == _VECTOR else element
        for value, address in zip(values, addresses, strict=True):
            pointer = builder.inttoptr(address.code, stored.as_pointer())
            read = builder.load(pointer, align=1)
            if KINDS[number].kind == "b":  # Any byte but 0 is true: Pillow writes 255.
                truth = builder.icmp_unsigned("!=", read, stored(None))
                read = builder.sitofp(builder.zext(truth, stored), result)
            elif isinstance(element, ir.IntType):
                read = builder.sitofp(read, result)
            elif stored != result:
                read = builder.fpext(read, result)
            value.add_incoming(read, case)
        builder.branch(done)
    builder.position_at_end(done)
    return [Value(value) for value in values]


@traced(types.float64)
def read_one(kind: Value, address: Value) -> Value:
    """The sample at an address."""
    return _read(kind, [address], DOUBLE)[0]


def read_rows(kind: Value, address: Any, stride: Any) -> list[Value]:
    """Read a group of adjacent series, whose steps are `stride` bytes apart."""
    return _read(kind, [address + k * stride for k in range(GROUP)], _VECTOR)


def read_transposed(kind: Value, address: Any, stride: Any, pitch: Any) -> list[Value]:
    """Read a group of adjacent steps, whose series are `pitch` bytes apart."""
    corners = [address + k * stride for k in range(0, GROUP, LANES)]
    places = [corner + lane * pitch for corner in corners for lane in range(LANES)]
    rows = _read(kind, places, _VECTOR)
    for bit in (2, 1):
        low = [(k ^ bit) + LANES if k & bit else k for k in range(LANES)]
        high = [k + LANES if k & bit else k ^ bit for k in range(LANES)]
        rows = [
            shuffle(rows[k & ~bit], rows[k | bit], high if k & bit else low)
            for k in range(GROUP)
        ]
    return rows


@traced(types.void)
def prefetch(address: Any, pitch: Any) -> None:
    """Ask the cache for as many lines as a group fills. Any address will do."""
    builder, pointer = BUILDER.get(), ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, INT32, INT32, INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
    for_reading, second_level, is_data = INT32(0), INT32(2), INT32(1)
    for k in range(LANES):
        place = builder.inttoptr((address + k * pitch).code, pointer)
        builder.call(function, [place, for_reading, second_level, is_data])


def valid_bits(lanes: Any) -> Value:
    """An integer whose bit k is set if lane k is not NaN."""
    builder, valid = BUILDER.get(), lanes == lanes
    return Value(builder.zext(builder.bitcast(valid.code, ir.IntType(LANES)), INDEX))
