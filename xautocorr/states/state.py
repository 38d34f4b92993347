"""The public `State`, which holds the labelled states of some variables."""

import abc
import importlib
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import xarray as xr

from xautocorr.checks.records import Method
from xautocorr.inputs.chain_labels import Dims, as_tuple
from xautocorr.inputs.containers import Key, Kind, gather_datasets
from xautocorr.states import joining
from xautocorr.states.batches import computed, metas_of
from xautocorr.states.integrals import integrals, require_integrable
from xautocorr.states.report import (
    BINNING,
    MODES,
    SUMMARY,
    Report,
    publish_in_batches,
    spectrum_report,
)
from xautocorr.states.stored import pickling, store
from xautocorr.states.variable_state import VariableState

Result = TypeVar("Result", xr.Dataset, xr.DataTree)


class Analysable(abc.ABC, Generic[Result]):
    """The results that a `State` and a `BinningTable` offer."""

    def summary(self) -> Result:
        """Return the results of `xautocorr.summary` for these chains."""
        return self._report(SUMMARY)

    def binning(self) -> Result:
        """Return the results of `xautocorr.binning` for these chains."""
        return self._report(BINNING)

    def spectrum(
        self,
        method: Method = "likelihood",
        *,
        ratio: float | None = None,
        min_bins: int | None = None,
    ) -> Result:
        """Return the results of `xautocorr.spectrum` for these chains."""
        return self._report(spectrum_report(method, ratio, min_bins))

    def modes(self) -> Result:
        """Return the results of `xautocorr.modes` for these chains."""
        return self._report(MODES)

    @abc.abstractmethod
    def _report(self, report: Report) -> Result: ...


@dataclass(frozen=True, eq=False, repr=False)
class State(Analysable[Result]):
    """All that the analysis needs of some chains, in some kilobytes for each.

    A state is immutable, and lazy if its samples were. It comes from `state`, from an
    `Accumulator` or from `State.load`. The state of a Dataset or DataTree holds every
    variable; `state["name"]` picks one.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 30_000, seed=0)
    >>> first = chain[:10_000].autocorr.state("step")
    >>> second = chain[10_000:].autocorr.state("step", offset=first.stop)
    >>> first.merge(second)
    <xautocorr.State of positions [0, 30000)>
        x ()
    """

    _kind: Kind
    _variables: Mapping[Key, VariableState]

    @property
    def start(self) -> int:
        """The position in the chain of the first sample that is covered."""
        return min(variable.start for variable in self._variables.values())

    @property
    def stop(self) -> int:
        """The position after the last sample, and the `offset` of the next piece."""
        return max(variable.stop for variable in self._variables.values())

    def merge(self, later: Self) -> Self:
        """Return the state of these chains, continued by `later` from `self.stop` on.

        Raises ValueError if the pieces overlap or leave a hole, by their positions or
        by their step labels, or if they differ in their labels, units or spacing.
        """
        later_variables = matched(later, self._kind, self._variables)
        merged = {
            k: joining.merge(k, x, later_variables[k])
            for k, x in self._variables.items()
        }
        return replace(self, _variables=merged)

    def pool(self, dim: Dims) -> Self:
        """Treat the chains along one or several dimensions as independent replicas."""
        dims: tuple[Hashable, ...] = as_tuple(dim)
        available_dims = as_tuple(
            d for variable in self._variables.values() for d in variable.meta.dims
        )
        if not dims or not set(dims) <= set(available_dims):
            raise ValueError(
                f"cannot pool {dim!r}; the state has the dimensions {available_dims}"
            )

        def pooled(variable: VariableState) -> VariableState:
            pooled_dims = (
                *variable.meta.pooled,
                *(d for d in dims if d in variable.meta.dims),
            )
            return replace(
                variable, meta=replace(variable.meta, pooled=as_tuple(pooled_dims))
            )

        return replace(
            self, _variables={k: pooled(x) for k, x in self._variables.items()}
        )

    @staticmethod
    def combine(
        states: "Iterable[State[Result]]", dim: Hashable = "replica"
    ) -> "State[Result]":
        """Put the states of independent runs, of any lengths, side by side along `dim`.

        Follow it with `pool(dim)` for one result from all of them.
        """
        states = list(states)
        if not states:
            raise ValueError("there are no states to combine")
        first = _require_state(states[0])
        runs = [matched(state, first._kind, first._variables) for state in states]
        stacked = {k: joining.stack(k, [run[k] for run in runs], dim) for k in runs[0]}
        return State(first._kind, stacked)

    def integral(
        self, *, mean: complex | None = None, averaged: bool = False
    ) -> Result:
        """Return the results of `xautocorr.integral`. The samples need their times."""
        require_integrable(metas_of(self._variables), mean, averaged)
        results = integrals(self._variables, mean, averaged)
        result: Result = gather_datasets(self._kind, results)
        return result

    def estimate(
        self, *, ensemble: str | None = None, ensemble_dim: Dims = None
    ) -> Any:
        """Return the results of `xautocorr.estimate`, which has the same keywords.

        It raises ValueError if the state has no bins for estimates, or if
        `discard="auto"` has cut the series of one run at different steps.
        """
        # `estimates` lies above this folder and imports it, so it is imported late.
        estimates = importlib.import_module("xautocorr.estimates.from_state")
        variables = computed(self._variables)
        estimates.require_one_cut(variables, ensemble_dim)
        return estimates.of_state(self._kind, variables, ensemble, ensemble_dim)

    def check(self, **keywords: Any) -> Any:
        """Return the verdict of `xautocorr.check`, which has the same keywords."""
        return importlib.import_module("xautocorr").check(self, **keywords)

    def compute(self, **kwargs: Any) -> Self:
        """Return the same state in memory. Keywords go to `dask.compute`."""
        return replace(self, _variables=computed(self._variables, **kwargs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a small zarr store, atomically, to a local path.

        An older state there is replaced. Anything else raises FileExistsError,
        and labels that cannot be stored raise ValueError, before a sample is read.
        """
        target = store.writable(path)
        for key, meta in metas_of(self._variables).items():
            store.require_storable(key, meta)
        store.save(target, self._kind, self.compute()._variables)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "State[Any]":
        """Read a saved state. A damaged, foreign or newer store raises ValueError."""
        return State(*store.load(path))

    def __getitem__(self, name: Hashable) -> "State[xr.Dataset]":
        for key in self._variables:
            if key == ("/", name) or name in (key.path, "/" + key.path):
                return State("DataArray", {Key("/", key.name): self._variables[key]})
        raise KeyError(
            f"no variable {name!r} among {[key.path for key in self._variables]}"
        )

    def __repr__(self) -> str:
        is_lazy = any(variable.is_lazy for variable in self._variables.values())
        extent = f"positions [{self.start}, {self.stop})" + ", lazy" * is_lazy
        lines = [f"<xautocorr.State of {extent}>"]
        for key, variable in self._variables.items():
            sizes = ", ".join(
                f"{dim}: {size}{' pooled' * (dim in variable.meta.pooled)}"
                for dim, size in variable.meta.sizes.items()
            )
            lines.append(f"    {key.path} ({sizes})")
        return "\n".join(lines)

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {tuple(k): pickling.to_plain(x) for k, x in self._variables.items()}
        # Stored pickles have these keys, so they must stay.
        return pickling.reduced(self, {"_kind": self._kind, "_pieces": plain})

    def __setstate__(self, fields: dict[str, Any]) -> None:
        variables = {
            Key(*k): pickling.from_plain(x) for k, x in fields["_pieces"].items()
        }
        vars(self).update(_kind=fields["_kind"], _variables=variables)

    def _report(self, report: Report) -> Result:
        for key, meta in metas_of(self._variables).items():
            report.require_possible(key, meta)
        results = publish_in_batches(report.shown, self._variables, report.of)
        result: Result = gather_datasets(self._kind, results)
        return result


def matched(
    state: State[Any], kind: Kind, keys: Mapping[Key, object]
) -> dict[Key, VariableState]:
    """Return a state's variables, or raise unless they have this kind and these keys.

    A DataArray without a name matches one of any name.
    """
    variables = _require_state(state)._variables
    if state._kind == kind == "DataArray" and Key("/", None) in {*variables, *keys}:
        return dict(zip(keys, variables.values(), strict=True))
    if state._kind != kind or set(variables) != set(keys):
        raise ValueError(
            f"the variables differ: a {kind} of {[key.path for key in keys]} and "
            f"a {state._kind} of {[key.path for key in variables]}; select the same "
            "from "
            'both, or go one by one with state["name"]'
        )
    return {key: variables[key] for key in keys}


def reported(analysable: Analysable[Any], report: Report) -> Any:
    """Return the results of a report for which `Analysable` has no method."""
    return analysable._report(report)


def variables_of(state: State[Any]) -> Mapping[Key, VariableState]:
    """Return the state of each variable, for the calls that are built on a `State`."""
    return _require_state(state)._variables


def only_variable(state: State[Any]) -> tuple[Key, VariableState]:
    """Compute a state that must have one variable, and return that with its key."""
    if len(variables_of(state)) > 1:
        raise ValueError('the state has several variables; pick one, as state["name"]')
    (key_and_state,) = computed(variables_of(state)).items()
    return key_and_state


def _require_state(state: object) -> State[Any]:
    if not isinstance(state, State):
        raise TypeError(f"expected a State, not {type(state).__name__}")
    return state
