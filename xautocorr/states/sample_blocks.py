"""Check the blocks of samples that an accumulator gets against the earlier ones.

A *block* is an array of consecutive samples, each of which may itself be an array.
"""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.engine import blocks
from xautocorr.engine.source import unmasked
from xautocorr.inputs import periods
from xautocorr.inputs.chain_labels import Meta, coords_without
from xautocorr.inputs.units import same_units, units_attrs, without_pint
from xautocorr.inputs.weighting import averaging, weighing_coords
from xautocorr.log_binning.chain_sums import Averaging

# This dimension is added to one sample to make it a block.
STEP = "_xautocorr_step"


def as_block(samples: Any) -> Any:
    """Join a list of samples into one array, keeping labels, masks and units."""
    if isinstance(samples, xr.Dataset):
        raise TypeError(
            "an accumulator takes one array; join the variables with .to_dataarray()"
        )
    if not isinstance(samples, list | tuple):
        return samples
    kinds = set(map(type, samples))
    if any(issubclass(kind, xr.DataArray) for kind in kinds):
        if len({units_attrs(sample).get("units") for sample in samples} - {None}) > 1:
            raise ValueError("these samples differ in their units; convert them")
        coords_to_concat: Any = weighing_coords(samples[0]) or "minimal"
        return xr.concat(
            samples, STEP, coords=coords_to_concat, compat="override", join="exact"
        )
    if any(issubclass(kind, pd.Series) for kind in kinds):
        return pd.DataFrame(samples)
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return np.ma.stack(samples)
    return samples


def column_labels(block: Any, earlier_columns: list[Any] | None) -> list[Any] | None:
    """Return the column labels that later DataFrames must have.

    `earlier_columns` are those so far, or None. A DataFrame with other labels is
    refused.
    """
    if not isinstance(block, pd.DataFrame) or isinstance(block.columns, pd.RangeIndex):
        return earlier_columns
    if earlier_columns is not None and list(block.columns) != earlier_columns:
        raise ValueError(
            f"these samples are labelled {list(block.columns)}, but the earlier ones "
            f"{earlier_columns}; reorder them, or pass .to_numpy() to go by position"
        )
    return list(block.columns)


def checked_block(
    block: Any, meta: Meta | None, dims: tuple[Hashable, ...] | None, coords: xr.Dataset
) -> tuple[NDArray[Any], Meta]:
    """Check a block, and return its samples with the steps first, and their labels.

    `meta` has the labels of the earlier samples. For the first block it is None, and
    the labels come from the accumulator's `dims` and `coords`, or from the block.
    """
    dims = meta.dims if meta else dims
    attrs = units_attrs(block)
    if meta and not same_units(meta.attrs.get("units"), attrs.get("units")):
        raise ValueError(
            f"these samples are in {attrs['units']}, but the earlier ones in "
            f"{meta.attrs['units']}; convert them"
        )
    if isinstance(block, xr.DataArray) and block.ndim:
        dims = block.dims[1:] if dims is None else dims
        if not set(dims) < set(block.dims) or block.ndim != len(dims) + 1:
            raise ValueError(
                f"a sample has the dimensions {dims}, and a block one more; got "
                f"{tuple(d for d in block.dims if d != STEP)}"
            )
        block = block.transpose(..., *dims)
        block_coords = coords_without(block.coords.to_dataset(), block.dims[:1])
        block_coords = block_coords.drop_vars(
            [name for name in block_coords.coords if block_coords[name].ndim == 0]
        )
        known_coords = meta.coords if meta else coords
        for name in set(block_coords.coords) & set(known_coords.coords):
            if not block_coords.variables[name].broadcast_equals(
                known_coords.variables[name]
            ):
                raise ValueError(
                    f"coordinate {name!r} differs from that of the earlier samples; "
                    "give all the same labels, in the same order"
                )
        coords = block_coords.drop_encoding().assign_coords(coords.coords)
        block = without_pint(block.variable).values
    samples = np.asanyarray(getattr(block, "magnitude", block))
    if samples.dtype.kind not in "biufc":
        raise TypeError(f"samples must be numbers, not of dtype {samples.dtype}")
    if samples.ndim == 0:
        raise ValueError("extend() takes a block of samples; use add() for one")
    shape = samples.shape[1:]
    if meta is None:
        dims = tuple(f"dim_{i}" for i in range(len(shape))) if dims is None else dims
        sizes = dict(zip(dims, shape, strict=False))
        if len(dims) != len(shape) or any(
            sizes.get(d) != n for d, n in coords.sizes.items()
        ):
            raise ValueError(
                f"a sample of shape {shape} does not fit the dimensions {dims} "
                f"with coordinates of sizes {dict(coords.sizes)}"
            )
        meta = Meta(sizes, coords, attrs)
    elif shape != (expected_shape := tuple(meta.sizes.values())):
        raise ValueError(f"a sample has the shape {expected_shape}, not {shape}")
    return samples, meta


def weights_and_averaging(
    block: Any,
    samples: NDArray[Any],
    meta: Meta,
    weights: Any,
    sign: Any,
    period: float | Literal[False] | None,
    earlier_meta: Meta | None,
) -> tuple[NDArray[Any] | None, Averaging]:
    """Return the samples' weights times their signs, and the kind of averaging.

    `earlier_meta` describes the earlier samples, whose averaging must be the same. It
    is None for the first block.
    """
    weights = _broadcast_factors(block, samples.shape, meta, weights, "weights")
    sign = _broadcast_factors(block, samples.shape, meta, sign, "sign")
    if weights is not None and weights.dtype.kind == "c":
        raise TypeError("weights must be real; pass phases as sign=")
    if sign is not None and period:
        raise ValueError(
            "samples that have a sign cannot have a period; add the cosine and the "
            "sine of the angle in its place"
        )
    if (
        earlier_meta is None
        and period is None
        and "period" in getattr(block, "attrs", ())
    ):
        raise ValueError(
            "these samples have the attribute period, and the first few do not show "
            "whether they wrap; make the Accumulator with period= if they are an "
            "angle, and with period=False if not"
        )
    periods.require_real("the block", samples.dtype, period)
    product = None if weights is None else blocks.checked_weights(weights)
    if sign is not None:
        product = sign if product is None else product * sign
    block_averaging = averaging(product, sign is not None, period or None)
    if earlier_meta and earlier_meta.averaging != block_averaging:
        raise ValueError(
            f"these samples have {block_averaging}, but the earlier ones "
            f"{earlier_meta.averaging}; give all the same kind"
        )
    return product, block_averaging


def _broadcast_factors(
    block: Any, shape: tuple[int, ...], meta: Meta, factors: Any, role: str
) -> NDArray[Any] | None:
    """Return the weights or the signs, broadcast to the shape of the samples.

    `role` is "weights" or "sign", and `factors` is the argument of that name. If it is
    None, the block's coordinate with that role is used, if there is one.
    """
    if isinstance(block, xr.DataArray):
        declared_names = weighing_coords(block, [role])
        if factors is None and len(declared_names) > 1:
            raise ValueError(
                f"the block has the {role} {declared_names}; choose one with {role}="
            )
        factors = next(iter(declared_names), None) if factors is None else factors
        factors = block.coords[factors] if isinstance(factors, str) else factors
        if isinstance(factors, xr.DataArray):
            xr.align(block, factors, join="exact", copy=False)
            factors = factors.variable.set_dims(
                block.transpose(..., *meta.dims).sizes
            ).values
    if factors is None or factors is False:
        return None
    array = np.asanyarray(factors)
    if array.dtype.kind not in "biufc" or array.shape not in (shape[:1], shape):
        raise ValueError(
            f"{role} must be numbers of the shape {shape[:1]} or {shape}, not "
            f"{array.dtype} of the shape {array.shape}"
        )
    trailing_axes = tuple(range(array.ndim, len(shape)))
    return np.broadcast_to(np.expand_dims(unmasked(array), trailing_axes), shape)
