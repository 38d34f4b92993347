"""Build the rows of the figure that shows all variables of a job."""

import itertools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xautocorr.analysis.bins import bin_averages
from xautocorr.cli.jobs import Job
from xautocorr.cli.terminal_tables import urgency
from xautocorr.formatting import listed
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.weighting import weighing_coords
from xautocorr.plotting.overview import ROWS_A_PAGE, Overview, Quantity, Trace
from xautocorr.plotting.panels import caption
from xautocorr.results.dataframes import computed_together, leaves
from xautocorr.status import Status

# A trace has at most this many points.
_BINS = 200
# If the quantities need more pages than this, only the worst are drawn.
_PAGES = 12

# A quantity is the name of a variable, and an index along each dimension but chains.
Place = tuple[str, dict[Hashable, int]]


def overview(job: Job, result: xr.DataTree) -> Overview:
    """Make a row for each variable and label, with all of its chains in it."""
    results = leaves(result)
    places: list[Place] = []
    constant: list[Place] = []
    for name, leaf in results.items():
        sizes = {d: n for d, n in leaf["status"].sizes.items() if d not in CHAIN_DIMS}
        for index in itertools.product(*map(range, sizes.values())):
            place = name, dict(zip(sizes, index, strict=True))
            is_constant = (
                leaf["status"].variable[place[1]] == Status.CONSTANT.value
            ).all()
            (constant if is_constant else places).append(place)
    remarks = []
    if not places:
        places = constant
    elif constant:
        names = [_title(results, place) for place in constant]
        remarks.append(f"Constant, and not drawn: {listed(names)}.")
    if len(places) > (max_rows := _PAGES * ROWS_A_PAGE):
        remarks.append(f"The worst {max_rows} of {len(places)}; --var chooses others.")
        places = sorted(places, key=lambda place: _urgency(results, place))[:max_rows]

    traces, disagreeing = _traces(job, result, places), job.disagreeing()
    quantities = [
        Quantity(
            _title(results, (name, where)),
            _chains(results[name].isel(where)),
            trace,
            name in disagreeing,
        )
        for (name, where), trace in zip(places, traces, strict=True)
    ]
    return Overview(quantities, " ".join(remarks))


def _title(results: dict[str, xr.Dataset], place: Place) -> str:
    name, where = place
    labels = {dim: results[name][dim].values[i] for dim, i in where.items()}
    return caption({"variable": name, **labels})


def _urgency(results: dict[str, xr.Dataset], place: Place) -> tuple[float, ...]:
    status, ess = (results[place[0]].variables[n][place[1]] for n in ("status", "ess"))
    pairs = zip(status.values.flat, ess.values.flat, strict=True)
    return min(urgency(place[0], *pair) for pair in pairs)


def _chains(result: xr.Dataset) -> list[xr.Dataset]:
    sizes = result["status"].sizes
    indices = itertools.product(*map(range, sizes.values()))
    return [result.isel(dict(zip(sizes, index, strict=True))) for index in indices]


def _traces(job: Job, result: xr.DataTree, places: list[Place]) -> list[Trace | None]:
    """Compute the binned traces of the quantities that are drawn, in one pass."""
    arrays = {key.path: array for key, array in job.variables()}
    if not arrays:
        return [None] * len(places)
    steps, results = job.run.steps, leaves(result)
    cuts, clocks = job.cuts(), job.clocks(leaves(result))
    lazy = {
        k: _bins(arrays[name].isel(where), steps)
        for k, (name, where) in enumerate(places)
    }
    binned = computed_together(lazy).values()
    traces: list[Trace | None] = []
    for (name, where), bins in zip(places, binned, strict=True):
        leaf, length = results[name].isel(where), arrays[name].sizes[steps]
        cut = cuts[name].isel(where, missing_dims="ignore")
        cut = cut * (leaf["n_discarded"].variable > 0)
        cut = cut.where(cut > 0)
        if period := arrays[name].attrs.get("period"):
            # Angles are drawn around their average, so the trace wraps far from it.
            lowest = np.nan_to_num(leaf["average"].values.flat[0]) - period / 2
            bins = lowest + (bins - lowest) % period
        first, spacing, units = clocks.get(name, (0.0, 1.0, "samples"))
        chains = {d: n for d, n in bins.sizes.items() if d != "bin"}
        n_bins = bins.sizes["bin"]
        middles = (np.arange(n_bins) + 0.5) * length / n_bins - 0.5
        traces.append(
            Trace(
                first + spacing * middles,
                bins.transpose(*chains, "bin").values.reshape(-1, n_bins),
                first + spacing * cut.set_dims(chains).values.ravel(),
                units,
            )
        )
    return traces


def _bins(array: xr.DataArray, steps: Hashable) -> xr.Variable:
    """Return the real part of the bin averages, under any weights, sign and period."""
    n_bins, period = min(_BINS, array.sizes[steps]), array.attrs.get("period")
    others = set(array.coords) - set(weighing_coords(array))
    return bin_averages(
        array.drop_vars(others), steps, n_bins, period=period
    ).variable.real
