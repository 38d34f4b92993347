"""Read the bins that the auxiliary-field code ALF writes to data.h5."""

import itertools
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.stored_groups import prepared
from xautocorr.readers.series.reading import PARAMETERS, Nodes, Reading
from xautocorr.readers.series.signs import TIMES_SIGN
from xautocorr.readers.series.tables import from_pairs

# These axes follow that of the bins: three for a local observable, and four for a
# correlation function. Fortran writes the second orbital first.
_ON_A_LATTICE = {3: ("orbital", "tau", "site"), 4: ("orbital_2", "orbital", "tau", "k")}
# In these channels, ALF's analysis averages τ with β − τ.
_FOLDED_CHANNELS = ("PH", "P_PH")
# In these modes the bins hold exp(−S), of which ALF's analysis takes logarithms.
_ENTROPY_MODES = ("renyi_entropie", "mutual_information")
# ALF's analysis subtracts a product of averages at k = 0, which no series of bins can.
_ORIGIN, _ORIGIN_LABEL = "(0, 0)π", "(0, 0)π with background"


def recognises(groups: Nodes) -> bool:
    """Return whether every group with arrays is an observable of ALF."""
    filled = [set(group) for group in groups.values() if group.data_vars]
    return bool(filled) and all({"obser", "sign"} <= names for names in filled)


def observables(groups: Nodes, reading: Reading) -> Nodes:
    """Gather the observables into groups, each of which shares one series of signs."""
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
        try:
            added = _observable(PurePosixPath(path).name, lazy[path], lattice.attrs)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{reading.file}: {path} has no layout of ALF that is known ({error}); "
                f"{option('literal', True)} shows the arrays as they are stored"
            ) from None
        for k, run in enumerate(runs):
            if all(
                run.variables.get(n, v).equals(v)
                for n, v in added.coords.variables.items()
            ):
                runs[k] = run.assign(added)
                break
        else:
            runs.append(added.assign_attrs(parameters))
    for run in runs:
        run.encoding[PARAMETERS] = list(parameters)
    return {f"/group_{k + 1}" if k else "/": run for k, run in enumerate(runs)}


def name_in_mode(name: str, analysis_mode: str) -> str:
    """Name the bins of a scalar so that they are not taken for a function of them."""
    mode = analysis_mode.strip().lower()
    if mode in _ENTROPY_MODES:
        return f"{name}_exp_minus_S"
    return name if mode in ("", "identity") else f"{name}_before_{mode}"


def _observable(name: str, group: xr.Dataset, lattice: Any) -> xr.Dataset:
    # A job that was killed may have written a bin to only some of the arrays.
    length = min(len(array) for array in group.values())
    values = {key: _numbers(array)[:length] for key, array in group.items()}
    sign = np.asarray(values.pop("sign"))
    coords: dict[str, Any] = {"sign": ("step", sign, {ROLE: "sign", TIMES_SIGN: True})}
    mode = group.attrs.get("analysis_mode", "")
    name, main = name_in_mode(name.removesuffix("_scal"), mode), values.pop("obser")
    dims = _ON_A_LATTICE.get(main.ndim - 1, [f"{name}_index"])
    array = xr.DataArray(main, dims=("step", *dims))
    array = array.assign_coords({dim: np.arange(array.sizes[dim]) for dim in dims})
    if "tau" in dims:
        array["tau"] = array["tau"] * group.attrs.get("dtau", 1)
        array = _on_lattice(array, lattice, group.attrs.get("Channel", ""))
    run = xr.Dataset({name: array}, coords)
    for key, extra in values.items():
        run[f"{name}_{key}"] = ("step", "orbital")[: extra.ndim], extra
    single = [d for d, n in run.sizes.items() if n == 1 and d not in ("step", "k")]
    return run.squeeze(single, drop=True)


def _numbers(array: xr.DataArray) -> Any:
    """Join the real and the imaginary part, if a last axis holds them."""
    if array.attrs.get("is_complex", array.ndim > 2):
        return from_pairs(array.data[..., 0], array.data[..., 1])
    return array.data


def _on_lattice(array: xr.DataArray, lattice: Any, channel: str) -> xr.DataArray:
    """Label the sites or the momenta, and fold τ where ALF's analysis does."""
    box, cell = (np.array([lattice[f"{x}1"], lattice[f"{x}2"]], float) for x in "La")
    if "site" in array.dims:
        x, y = _nearest_images(cell, box).T
        return array.assign_coords(site=_labels(x, y, ""), x=("site", x), y=("site", y))
    momenta = _nearest_images(*(2 * np.pi * np.linalg.inv(x).T for x in (box, cell)))
    kx, ky = momenta.T
    names = _labels(kx / np.pi, ky / np.pi, "π")
    names[names.index(_ORIGIN)] = _ORIGIN_LABEL
    array = array.assign_coords(k=names, kx=("k", kx), ky=("k", ky))
    if channel.strip().upper() in _FOLDED_CHANNELS:
        array = _folded(array, momenta @ cell.T / (2 * np.pi))
    return array.transpose("step", "orbital", ...)


def _labels(xs: Floats, ys: Floats, unit: str) -> list[str]:
    points = np.column_stack([xs, ys]).round(8) + 0.0
    return [f"({x:.4g}, {y:.4g}){unit}" for x, y in points]


def _folded(array: xr.DataArray, turns: Floats) -> xr.DataArray:
    """Average G(k, τ) with the conjugate of G(−k, β − τ), for τ up to β/2.

    `turns` has each momentum in units of the reciprocal vectors.
    """
    # On N cells, each momentum is a multiple of 1/N turns.
    n_cells = len(turns)
    multiples = (turns * n_cells).round().astype(int)
    index_of = {tuple(k): i for i, k in enumerate(multiples % n_cells)}
    opposite = [index_of[tuple(k)] for k in -multiples % n_cells]
    mirrored = array.variable.isel(tau=slice(None, None, -1), k=opposite).conj()
    half = slice((array.sizes["tau"] + 1) // 2)
    return ((array + mirrored) / 2).isel(tau=half).rename(tau="tau_folded")


def _nearest_images(steps: Floats, periods: Floats) -> Floats:
    """List the points of a periodic lattice around the origin, in ALF's order.

    ALF counts through the multiples of the two steps. It keeps a point that is halfway
    to an image of the origin if that lies in the direction of p₁, p₂ or p₂ ± p₁.
    """
    reach = round(np.abs(periods @ np.linalg.inv(steps)).sum(0).max())
    multiples = itertools.product(range(-reach, reach + 1), repeat=2)
    points, (p1, p2) = np.array([*multiples]) @ steps, periods
    faces = np.array([p1, p2, p2 - p1, p2 + p1])
    along = (points @ faces.T / (faces**2).sum(1)).round(8)
    return np.asarray(points[((along > -0.5) & (along <= 0.5)).all(1)])
