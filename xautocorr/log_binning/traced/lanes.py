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
    LANES,
    VECTOR,
    Value,
    shuffle,
    traced,
)

HALF = LANES // 2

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
        stored = ir.VectorType(element, LANES) if result == VECTOR else element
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


def read_square(kind: Value, address: Any, pitch: Any) -> list[Value]:
    """Eight adjacent samples from each of the eight places `address + k * pitch`."""
    return _read(kind, [address + k * pitch for k in range(LANES)], VECTOR)


def prefetch(address: Any, pitch: Any, near: bool) -> None:
    """Ask the first- or second-level cache for a later square. Any address will do."""
    builder, pointer = BUILDER.get(), ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, INT32, INT32, INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
    for_reading, keep, is_data = INT32(0), INT32(3 if near else 2), INT32(1)
    for k in range(LANES):
        place = builder.inttoptr((address + k * pitch).code, pointer)
        builder.call(function, [place, for_reading, keep, is_data])


def transpose(rows: Sequence[Value]) -> Sequence[Value]:
    """Swap the rows and the lanes of eight vectors."""
    for bit in (1, 2, 4):
        low = [(k ^ bit) + LANES if k & bit else k for k in range(LANES)]
        high = [k + LANES if k & bit else k ^ bit for k in range(LANES)]
        rows = [
            shuffle(rows[k & ~bit], rows[k | bit], high if k & bit else low)
            for k in range(LANES)
        ]
    return rows


def join_halves(lower: Sequence[Value], upper: Sequence[Value]) -> list[Value]:
    """The lower lanes of eight vectors, with the upper lanes of eight others."""
    order = [k if k < HALF else k + LANES for k in range(LANES)]
    return [shuffle(a, b, order) for a, b in zip(lower, upper, strict=True)]


def valid_bits(lanes: Any) -> Value:
    """An integer whose bit k is set if lane k is not NaN."""
    builder, valid = BUILDER.get(), lanes == lanes
    return Value(builder.zext(builder.bitcast(valid.code, ir.IntType(LANES)), INDEX))
