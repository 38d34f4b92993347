"""Where chains begin, when `discard` is "auto"."""

import functools
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.engine import segment_blocks
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array
from xautocorr.inputs.arguments import Chains


def cuts_of(chains: Chains) -> Array:
    """The burn-in of each chain."""
    return segment_blocks.burn_in(chains.source, chains.meta.axes(chains.meta.pooled))


def after_burn_in(
    variables: Sequence[Chains], alike: Collection[Hashable] = ()
) -> tuple[list[Chains], list[Array | None]]:
    """Chains that are ready to read, and where each begins if `discard` is "auto".

    Averages that go into one result take the latest of their cuts: those of all these
    variables, and those along the dimensions `alike`.
    """
    if variables[0].meta.discard != "auto":
        return list(variables), [None] * len(variables)
    cuts = [xr.Variable(chains.meta.dims, cuts_of(chains)) for chains in variables]
    shared = set.intersection(*(set(cut.dims) for cut in cuts)) - set(alike)
    maxima: list[Any] = [c.max([d for d in c.dims if d not in shared]) for c in cuts]
    latest = functools.reduce(np.maximum, maxima)
    sources = read_again([chains.source for chains in variables], [latest.data])
    return (
        [
            chains._replace(source=s)
            for chains, s in zip(variables, sources, strict=True)
        ],
        [latest.set_dims(dict(chains.meta.sizes)).data for chains in variables],
    )
