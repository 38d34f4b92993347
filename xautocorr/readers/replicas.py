"""Several files as replicas of one run."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xautocorr.labels.inputs.spacing import spacing_attrs


def side_by_side(runs: Sequence[tuple[str, xr.Dataset]], dim: Hashable) -> xr.Dataset:
    """Stack named runs along `replica`, padding the shorter ones with NaN.

    Of the coordinates along `dim` only its own stays, and only if the runs share it.
    """
    first_name, first = runs[0]
    for name, run in runs:
        if odd := set(run.data_vars) ^ set(first.data_vars):
            raise ValueError(
                f"{first_name} and {name} cannot be replicas: only one of them has "
                f"{sorted(map(str, odd))}"
            )
        if "replica" in {*run.dims, *run.variables}:
            raise ValueError(
                f"several files go along 'replica', but {name} has that name already; "
                "open one at a time"
            )
    longest = max((run for _, run in runs), key=lambda run: run.sizes[dim])
    shared = all(
        dim in run.xindexes
        and dim in longest.xindexes
        and np.array_equal(run[dim], longest[dim][: run.sizes[dim]])
        for _, run in runs
    )
    padded = []
    for _, run in runs:
        if not shared:
            spacing_attrs(run[dim], dim, 0)  # The last chance to warn of a restart.
        run = run.drop_vars(
            [name for name, coord in run.coords.items() if dim in coord.dims]
        )
        if lack := longest.sizes[dim] - run.sizes[dim]:
            run = run.map(lambda x: x * 1.0, keep_attrs=True).pad(
                {dim: (0, lack)}, keep_attrs=True
            )
        padded.append(run)
    stacked = xr.concat(
        padded,
        "replica",
        data_vars="all",
        coords="different",
        compat="equals",
        join="exact",
    )
    stacked.coords["replica"] = np.arange(len(runs))
    if "file" not in stacked.variables:
        stacked.coords["file"] = "replica", [name for name, _ in runs]
    return stacked.assign_coords({dim: longest[dim].variable}) if shared else stacked
