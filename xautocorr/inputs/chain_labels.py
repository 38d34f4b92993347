"""Hold what is known of a variable besides its samples: its labels and options."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans
from xautocorr.engine.mapping import Axes
from xautocorr.inputs.units import same_units, units_attrs
from xautocorr.inputs.warning import warn
from xautocorr.log_binning.chain_sums import PLAIN, Averaging

Dims: TypeAlias = Hashable | Iterable[Hashable] | None
Discard: TypeAlias = int | Literal["auto"]
# A value of the coordinate of the steps: a number, a date in ISO form, or unknown.
StepLabel: TypeAlias = float | str | None
# `open_run` records the file of each chain in this coordinate, if there are several.
FILE = "file"
# Variables of one shape and type are stacked along this dimension, and reduced as one.
VARIABLES = "_xautocorr_variable"


def as_tuple(dims: Dims) -> tuple[Hashable, ...]:
    """Return one name or several as a tuple without repeats."""
    if dims is None:
        return ()
    if isinstance(dims, str) or not isinstance(dims, Iterable):
        return (dims,)
    return tuple(dict.fromkeys(dims))


def coords_without(coords: xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    """Return the coordinates that lie along none of these dimensions."""
    dropped = [dim for dim in dims if dim in coords.dims]
    return coords.drop_dims(dropped) if dropped else coords


@dataclass(frozen=True, eq=False)
class Meta:
    """The labels of a variable's chains, and the options that it is analysed with."""

    sizes: Mapping[Hashable, int]
    """The length of every dimension but the steps, in the order of the axes."""
    coords: xr.Dataset
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """The units of the samples and their spacing, as far as they are known."""
    pooled: tuple[Hashable, ...] = ()
    """The dimensions of the replicas, which are pooled into one result."""
    skipna: bool = True
    discard: Discard = 0
    mixed_discard: bool = False
    """Whether the state combines runs that discarded different numbers of samples."""
    step_labels: tuple[StepLabel, StepLabel] = (None, None)
    """The step labels of the first kept sample and of the last sample."""
    averaging: Averaging = PLAIN
    n_bins: int | None = None
    """The option `n_bins`, if the user gave it."""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    @property
    def series_dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.sizes if dim not in self.pooled)

    @property
    def series_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.series_dims)

    @property
    def n_replicas(self) -> int:
        return math.prod(self.sizes[dim] for dim in self.pooled)

    @property
    def series_coords(self) -> xr.Dataset:
        return coords_without(self.coords, self.pooled)

    @property
    def labels(self) -> set[Hashable]:
        """Return the names of the dimensions and coordinates that results keep."""
        return {*self.series_dims, *self.series_coords.coords}

    @property
    def skipped(self) -> int:
        """Return the n of `discard=n`, or 0 for `discard="auto"`."""
        return 0 if self.discard == "auto" else self.discard

    @property
    def layout(self) -> Axes:
        """Return which axes list the series, and which their replicas."""
        return Axes(self.axes(self.series_dims), self.axes(self.pooled))

    def axes(self, dims: Iterable[Hashable]) -> tuple[int, ...]:
        return tuple(self.dims.index(dim) for dim in dims)

    def files(self) -> NDArray[np.object_] | None:
        """Return the file of each chain, or None if the files are not known.

        The file is "" for a chain that `absent_runs` marks.
        """
        if FILE not in self.coords:
            return None
        files = self.coords[FILE].variable.set_dims(self.sizes).values
        names = ["" if pd.isna(file) else str(file) for file in files.flat]
        return np.array(names, object).reshape(files.shape)

    def absent_runs(self) -> Booleans:
        """Mark the chains that no file fills.

        Runs that are opened by their parameters lie on a grid, in which some
        combinations of the parameters may not have been simulated.
        """
        files = self.files()
        shape = tuple(self.sizes.values())
        return np.zeros(shape, bool) if files is None else np.asarray(files == "")

    def agree(
        self, other: "Meta", subject: object, may_differ: Collection[Hashable] = ()
    ) -> Self:
        """Return the common labels of two pieces of a series, or raise if they differ.

        The dimensions and coordinates named in `may_differ` are not compared. The
        spacing, the step labels and `discard` are taken from `self` unchecked, because
        what they must be depends on how the pieces are joined. `subject` names the
        variable in messages.
        """

        def require(aspect: str, is_same: bool, ours: object, theirs: object) -> None:
            if not is_same:
                raise ValueError(
                    f"the labels of {subject} differ in {aspect}: {ours} and {theirs}; "
                    "give both the same, in the same order, as with .sel()"
                )

        if self.averaging != other.averaging:
            raise ValueError(
                f"the states of {subject} differ in how they average: one has "
                f"{self.averaging}, and the other {other.averaging}; give both "
                "the same "
                "weights, sign and period"
            )
        sizes = [
            {d: n for d, n in m.sizes.items() if d not in may_differ}
            for m in (self, other)
        ]
        require("their dimensions", sizes[0] == sizes[1], *sizes)
        ours, theirs = (
            coords_without(m.coords, may_differ)
            .drop_vars(may_differ, errors="ignore")
            .variables
            for m in (self, other)
        )
        require("their coordinates", set(ours) == set(theirs), list(ours), list(theirs))
        for name, coord in ours.items():
            if not coord.broadcast_equals(theirs[name]):
                require(
                    f"coordinate {name!r}", False, coord.values, theirs[name].values
                )
            units = [units_attrs(c).get("units") for c in (coord, theirs[name])]
            require(f"the units of coordinate {name!r}", same_units(*units), *units)
        units = [m.attrs.get("units") for m in (self, other)]
        require("their units", same_units(*units), *units)
        pooled = as_tuple([*self.pooled, *other.pooled])
        if set(self.pooled) != set(other.pooled):
            warn(
                f"the states of {subject} pool {self.pooled} and {other.pooled}, and "
                f"the result pools {pooled}; give both "
                "the same replica_dim"
            )
        if self.skipna != other.skipna:
            warn(
                f"only one of the states of {subject} has skipna=False, which the "
                "result takes over; give both "
                "the same skipna"
            )
        other_units = {} if units[1] is None else {"units": units[1]}
        return replace(
            self,
            attrs={**other_units, **self.attrs},
            pooled=pooled,
            skipna=self.skipna and other.skipna,
            mixed_discard=self.mixed_discard or other.mixed_discard,
            n_bins=other.n_bins if self.n_bins is None else self.n_bins,
        )
