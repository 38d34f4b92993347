"""Read the bins that the auxiliary-field code ALF writes to data.h5.

Each observable is a group with the arrays `obser` and `sign`. Their first axis counts
ALF's bins, which are the samples here, and `obser` holds the observable times the sign.
The group of a scalar has a name that ends in _scal.
"""

import itertools
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.stored_groups import decode_groups
from xautocorr.readers.series.reading import PARAMETERS, Nodes, Reading
from xautocorr.readers.series.signs import TIMES_SIGN
from xautocorr.readers.series.tables import from_pairs

# These are the names of the axes of `obser` that follow the axis of the bins, keyed by
# how many there are: three for a local observable, and four for a correlation function.
# The second orbital comes first, since Fortran stores its axes in reverse.
_LATTICE_DIMS = {3: ("orbital", "tau", "site"), 4: ("orbital_2", "orbital", "tau", "k")}
# In these particle-hole channels, ALF's analysis averages the imaginary times τ and β −
# τ.
_FOLDED_CHANNELS = ("PH", "P_PH")
# In these analysis modes the bins hold exp(−S) for an entropy S, and ALF's analysis
# takes the logarithm of their average.
_ENTROPY_MODES = ("renyi_entropie", "mutual_information")
# This is the label that the momentum k = 0 would get.
_ORIGIN = "(0, 0)π"
# It gets this label instead. ALF's analysis subtracts a product of averages there, the
# background, which cannot be subtracted bin by bin.
_ORIGIN_LABEL = "(0, 0)π with background"


def recognises(groups: Nodes) -> bool:
    """Return whether every group with arrays is an observable of ALF."""
    array_names = [set(group) for group in groups.values() if group.data_vars]
    return bool(array_names) and all(
        {"obser", "sign"} <= names for names in array_names
    )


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
    decoded_groups = decode_groups(groups)
    for path in sorted(decoded_groups, key=lambda path: not path.endswith("_scal")):
        lattice = groups.get(f"{path}/lattice", groups.get("/lattice", xr.Dataset()))
        try:
            observable = _observable(
                PurePosixPath(path).name, decoded_groups[path], lattice.attrs
            )
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{reading.file}: {path} has no layout of ALF that is known ({error}); "
                f"{option('literal', True)} shows the arrays as they are stored"
            ) from None
        for k, run in enumerate(runs):
            if all(
                run.variables.get(n, v).equals(v)
                for n, v in observable.coords.variables.items()
            ):
                runs[k] = run.assign(observable)
                break
        else:
            runs.append(observable.assign_attrs(parameters))
    for run in runs:
        run.encoding[PARAMETERS] = list(parameters)
    return {f"/group_{k + 1}" if k else "/": run for k, run in enumerate(runs)}


def name_in_mode(name: str, analysis_mode: str) -> str:
    """Return the name for the bins of a scalar, given ALF's analysis mode for it.

    ALF reports a function of the bins' average under `name`. Unless that function is
    the identity, the bins get a suffix, so that they are not mistaken for that result.
    """
    mode = analysis_mode.strip().lower()
    if mode in _ENTROPY_MODES:
        return f"{name}_exp_minus_S"
    return name if mode in ("", "identity") else f"{name}_before_{mode}"


def _observable(name: str, group: xr.Dataset, lattice: Any) -> xr.Dataset:
    """Turn one group of ALF into a labelled dataset, with its sign as a coordinate."""
    # A job that was killed may have written a bin to only some of the arrays.
    length = min(len(array) for array in group.values())
    values = {key: _joined_complex(array)[:length] for key, array in group.items()}
    sign = np.asarray(values.pop("sign"))
    coords: dict[str, Any] = {"sign": ("step", sign, {ROLE: "sign", TIMES_SIGN: True})}
    mode = group.attrs.get("analysis_mode", "")
    name, samples = name_in_mode(name.removesuffix("_scal"), mode), values.pop("obser")
    dims = _LATTICE_DIMS.get(samples.ndim - 1, [f"{name}_index"])
    array = xr.DataArray(samples, dims=("step", *dims))
    array = array.assign_coords({dim: np.arange(array.sizes[dim]) for dim in dims})
    if "tau" in dims:
        array["tau"] = array["tau"] * group.attrs.get("dtau", 1)
        array = _on_lattice(array, lattice, group.attrs.get("Channel", ""))
    run = xr.Dataset({name: array}, coords)
    for key, extra in values.items():
        run[f"{name}_{key}"] = ("step", "orbital")[: extra.ndim], extra
    unit_dims = [d for d, n in run.sizes.items() if n == 1 and d not in ("step", "k")]
    return run.squeeze(unit_dims, drop=True)


def _joined_complex(array: xr.DataArray) -> Any:
    """Join the real and the imaginary part, if a last axis holds them."""
    if array.attrs.get("is_complex", array.ndim > 2):
        return from_pairs(array.data[..., 0], array.data[..., 1])
    return array.data


def _on_lattice(array: xr.DataArray, lattice: Any, channel: str) -> xr.DataArray:
    """Label the sites or the momenta, and fold τ where ALF's analysis does."""
    # The rows of `box` span the whole lattice, and those of `cell` its unit cell.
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
        array = _folded_in_tau(array, momenta @ cell.T / (2 * np.pi))
    return array.transpose("step", "orbital", ...)


def _labels(xs: Floats, ys: Floats, unit: str) -> list[str]:
    """Format points as "(x, y)" followed by `unit`. Adding 0.0 turns −0.0 into 0.0."""
    points = np.column_stack([xs, ys]).round(8) + 0.0
    return [f"({x:.4g}, {y:.4g}){unit}" for x, y in points]


def _folded_in_tau(array: xr.DataArray, reduced_momenta: Floats) -> xr.DataArray:
    """Average G(k, τ) with the conjugate of G(−k, β − τ), for τ up to β/2.

    `reduced_momenta` has each momentum in units of the reciprocal lattice vectors.
    """
    # On a lattice of N cells, each reduced momentum is a multiple of 1/N.
    n_cells = len(reduced_momenta)
    multiples = (reduced_momenta * n_cells).round().astype(int)
    index_of = {tuple(k): i for i, k in enumerate(multiples % n_cells)}
    index_of_minus_k = [index_of[tuple(k)] for k in -multiples % n_cells]
    mirrored = array.variable.isel(tau=slice(None, None, -1), k=index_of_minus_k).conj()
    first_half = slice((array.sizes["tau"] + 1) // 2)
    return ((array + mirrored) / 2).isel(tau=first_half).rename(tau="tau_folded")


def _nearest_images(basis: Floats, periods: Floats) -> Floats:
    """List the points of a periodic lattice nearest to the origin, in ALF's order.

    The rows of `basis` generate the lattice, and the rows p₁ and p₂ of `periods` map it
    onto itself. The points fill the Wigner–Seitz cell of the periods. Of two opposite
    faces of that cell, ALF keeps the one in the direction of p₁, p₂ or p₂ ± p₁.
    """
    max_multiple = round(np.abs(periods @ np.linalg.inv(basis)).sum(0).max())
    multiples = itertools.product(range(-max_multiple, max_multiple + 1), repeat=2)
    points, (p1, p2) = np.array([*multiples]) @ basis, periods
    face_normals = np.array([p1, p2, p2 - p1, p2 + p1])
    projections = (points @ face_normals.T / (face_normals**2).sum(1)).round(8)
    return np.asarray(points[((projections > -0.5) & (projections <= 0.5)).all(1)])
