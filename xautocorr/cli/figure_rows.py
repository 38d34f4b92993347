"""Build the rows of the figure that shows all variables of a job.

Each row shows one *quantity*, which is a variable at one index along each dimension
other than those of the chains. Its *trace* is its bin averages against the steps.
"""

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
_MAX_TRACE_POINTS = 200
# If the quantities need more pages than this, only the worst are drawn.
_MAX_PAGES = 12

# A place identifies a quantity, by the name of its variable and its index along each
# dimension.
Place = tuple[str, dict[Hashable, int]]


def overview(job: Job, result: xr.DataTree) -> Overview:
    """Make a row for each quantity, with all of its chains in that row."""
    results = leaves(result)
    places: list[Place] = []
    constant_places: list[Place] = []
    for name, leaf in results.items():
        sizes = {d: n for d, n in leaf["status"].sizes.items() if d not in CHAIN_DIMS}
        for index in itertools.product(*map(range, sizes.values())):
            place = name, dict(zip(sizes, index, strict=True))
            is_constant = (
                leaf["status"].variable[place[1]] == Status.CONSTANT.value
            ).all()
            (constant_places if is_constant else places).append(place)
    remarks = []
    if not places:
        places = constant_places
    elif constant_places:
        names = [_title(results, place) for place in constant_places]
        remarks.append(f"Constant, and not drawn: {listed(names)}.")
    if len(places) > (max_rows := _MAX_PAGES * ROWS_A_PAGE):
        remarks.append(f"The worst {max_rows} of {len(places)}; --var chooses others.")
        places = sorted(places, key=lambda place: _urgency(results, place))[:max_rows]

    traces, disagreeing_names = (
        _traces(job, result, places),
        job.disagreeing_variables(),
    )
    quantities = [
        Quantity(
            _title(results, (name, indexers)),
            _split_chains(results[name].isel(indexers)),
            trace,
            name in disagreeing_names,
        )
        for (name, indexers), trace in zip(places, traces, strict=True)
    ]
    return Overview(quantities, " ".join(remarks))


def _title(results: dict[str, xr.Dataset], place: Place) -> str:
    name, indexers = place
    labels = {dim: results[name][dim].values[i] for dim, i in indexers.items()}
    return caption({"variable": name, **labels})


def _urgency(results: dict[str, xr.Dataset], place: Place) -> tuple[float, ...]:
    """Return the sort key of the quantity's worst chain. The worst sorts first."""
    status, ess = (results[place[0]].variables[n][place[1]] for n in ("status", "ess"))
    pairs = zip(status.values.flat, ess.values.flat, strict=True)
    return min(urgency(place[0], *pair) for pair in pairs)


def _split_chains(result: xr.Dataset) -> list[xr.Dataset]:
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
    lazy_traces = {
        k: _binned_trace(arrays[name].isel(indexers), steps)
        for k, (name, indexers) in enumerate(places)
    }
    binned_traces = computed_together(lazy_traces).values()
    traces: list[Trace | None] = []
    for (name, indexers), bins in zip(places, binned_traces, strict=True):
        leaf, length = results[name].isel(indexers), arrays[name].sizes[steps]
        cut = cuts[name].isel(indexers, missing_dims="ignore")
        cut = cut * (leaf["n_discarded"].variable > 0)
        cut = cut.where(cut > 0)
        if period := arrays[name].attrs.get("period"):
            # Shift the angles to within half a period of their average, so that the
            # trace seldom jumps from one end of the range to the other.
            lowest = np.nan_to_num(leaf["average"].values.flat[0]) - period / 2
            bins = lowest + (bins - lowest) % period
        first, spacing, units = clocks.get(name, (0.0, 1.0, "samples"))
        chain_sizes = {d: n for d, n in bins.sizes.items() if d != "bin"}
        n_bins = bins.sizes["bin"]
        bin_centres = (np.arange(n_bins) + 0.5) * length / n_bins - 0.5
        traces.append(
            Trace(
                first + spacing * bin_centres,
                bins.transpose(*chain_sizes, "bin").values.reshape(-1, n_bins),
                first + spacing * cut.set_dims(chain_sizes).values.ravel(),
                units,
            )
        )
    return traces


def _binned_trace(array: xr.DataArray, steps: Hashable) -> xr.Variable:
    """Return the real part of the bin averages, under any weights, sign and period."""
    n_bins, period = (
        min(_MAX_TRACE_POINTS, array.sizes[steps]),
        array.attrs.get("period"),
    )
    unneeded_coords = set(array.coords) - set(weighing_coords(array))
    return bin_averages(
        array.drop_vars(unneeded_coords), steps, n_bins, period=period
    ).variable.real
