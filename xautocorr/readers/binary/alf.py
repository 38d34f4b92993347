"""The bins that the auxiliary-field code ALF writes to data.h5."""

import itertools
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.stored_groups import prepared
from xautocorr.readers.series.reading import PARAMETERS, Nodes, Reading
from xautocorr.readers.series.signs import TIMES_SIGN
from xautocorr.readers.series.tables import from_pairs

# The axes of a correlation function on the lattice, after that of the bins.
_ON_A_LATTICE = ("orbital", "orbital_2", "tau", "k")


def recognises(groups: Nodes) -> bool:
    """Whether all the arrays are in groups of observables."""
    filled = [set(group) for group in groups.values() if group.data_vars]
    return bool(filled) and all({"obser", "sign"} <= names for names in filled)


def observables(groups: Nodes, reading: Reading) -> Nodes:
    """Those that share their signs, which are measured beside each, share a group."""
    reading.note("ALF bins")
    parameters = {
        name: value
        for path, group in groups.items()
        if path.startswith("/parameters/")
        for name, value in group.attrs.items()
    }
    runs: list[xr.Dataset] = []
    lazy = prepared(groups)
    for path in sorted(lazy, key=lambda path: not path.endswith("_scal")):
        lattice = groups.get(f"{path}/lattice", groups.get("/lattice", xr.Dataset()))
        own = _observable(PurePosixPath(path).name, lazy[path], lattice.attrs)
        if "back" in lazy[path]:
            reading.note("did not subtract the backgrounds, *_back, at k = 0")
        for k, run in enumerate(runs):
            if all(
                run.variables.get(n, v).equals(v)
                for n, v in own.coords.variables.items()
            ):
                runs[k] = run.assign(own)
                break
        else:
            runs.append(own.assign_attrs(parameters))
    for run in runs:
        run.encoding[PARAMETERS] = list(parameters)
    return {f"/group_{k + 1}" if k else "/": run for k, run in enumerate(runs)}


def _observable(name: str, group: xr.Dataset, lattice: Any) -> xr.Dataset:
    # A job that was killed may have written a bin to only some of the arrays.
    length = min(len(array) for array in group.values())
    values = {key: _numbers(array)[:length] for key, array in group.items()}
    sign = np.asarray(values.pop("sign"))
    coords: dict[str, Any] = {"sign": ("step", sign, {ROLE: "sign", TIMES_SIGN: True})}
    name, main = name.removesuffix("_scal"), values.pop("obser")
    on_lattice = main.ndim == 1 + len(_ON_A_LATTICE)
    dims = _ON_A_LATTICE if on_lattice else [f"{name}_index"]
    variables = {name: (("step", *dims), main)}
    for key, array in values.items():
        variables[f"{name}_{key}"] = ("step", "orbital")[: array.ndim], array
    run = xr.Dataset(variables, coords)
    run = run.squeeze([dim for dim in dims if run.sizes[dim] == 1])
    labels = {dim: np.arange(run.sizes[dim]) for dim in dims if dim in run.dims}
    if "tau" in labels:
        labels["tau"] = labels["tau"] * group.attrs.get("dtau", 1)
    run = run.assign_coords(labels)
    if "k" in labels and len(momenta := _momenta(lattice)) == run.sizes["k"]:
        names = [f"({x:.4g}, {y:.4g})π" for x, y in (momenta / np.pi).round(8) + 0.0]
        run = run.assign_coords(
            k=names, kx=("k", momenta[:, 0]), ky=("k", momenta[:, 1])
        )
    return run


def _numbers(array: xr.DataArray) -> Any:
    """A last axis may hold the real and the imaginary part."""
    if array.attrs.get("is_complex", array.ndim > 2):
        return from_pairs(array.data[..., 0], array.data[..., 1])
    return array.data


def _momenta(lattice: Any) -> Floats:
    """Those of the first Brillouin zone, in ALF's order; none without a lattice.

    ALF counts through the multiples of the two quanta of momentum, and keeps a point on
    the zone's boundary if that lies in the direction of g₁, g₂ or g₂ ± g₁.
    """
    if not {"L1", "L2", "a1", "a2"} <= set(lattice):
        return np.empty((0, 2))
    box, cell = (np.array([lattice[f"{x}1"], lattice[f"{x}2"]], float) for x in "La")
    quanta, (g1, g2) = (2 * np.pi * np.linalg.inv(x).T for x in (box, cell))
    reach = round(np.abs(box @ np.linalg.inv(cell)).max())
    k = np.array([*itertools.product(range(-reach, reach + 1), repeat=2)]) @ quanta
    faces = np.array([g1, g2, g2 - g1, g2 + g1])
    along = (k @ faces.T / (faces**2).sum(1)).round(8)
    return np.asarray(k[((along > -0.5) & (along <= 0.5)).all(1)])
