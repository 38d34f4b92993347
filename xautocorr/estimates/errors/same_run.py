"""Decide which averages come from one run, and how their bins line up.

Names and `ensemble_dim` decide where they are given. Otherwise two calls have read one
run if the series that they add to the entries are correlated. A correlation that is too
weak to detect changes an error bar by less than its uncertainty.

A *part* is the projection on one call's averages, and a *link* joins two parts of one
run.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from xautocorr.compiling.compiled import Booleans, Integers
from xautocorr.estimates.algebra.expansion import Basis, Jacobian
from xautocorr.estimates.algebra.origins import Ensemble
from xautocorr.estimates.errors import linking
from xautocorr.estimates.errors.linking import Link
from xautocorr.estimates.errors.projections import Alignment, Columns, Projection
from xautocorr.estimates.errors.stretches import stretches

# A first pass compares only a few pairs of series, which settles most cases. A second
# pass compares many more.
_N_PAIRS = (4, 2**14)


def projections(
    jacobian: Jacobian, basis: Basis, together: bool = False
) -> Iterator[Projection]:
    """Split up the noise of the entries into independent, stationary parts.

    Set `together` if the covariance between entries is needed, not just their errors.
    """
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.layout_key))
    parts = [columns.projection(places) for places in groups]
    links = _links(parts, together)
    for run in _runs(len(parts), links):
        part, run_links = parts[run[0]], [link for link in links if link.a in run]
        alignment = _alignment([parts[k] for k in run], run_links)
        if len(run) > 1:
            part = columns.projection([place for k in run for place in groups[k]])
            part = part._replace(ensemble=_leading([parts[k] for k in run]))
        if len(part.members) == 1 or part.ensemble.is_external:
            yield part
        else:
            yield from stretches(part, alignment, together)


def _leading(run: Sequence[Projection]) -> Ensemble:
    """Choose the ensemble that names a run: a named one, or else the largest."""

    def rank(part: Projection) -> tuple[bool, int]:
        size = part.coverage.n_steps * part.coverage.n_replicas
        return part.ensemble.given_name is not None, size

    return max(run, key=rank).ensemble


def _run_numbers(n_parts: int, links: Sequence[Link]) -> Integers:
    """Number the runs, which are the connected components of the linked parts."""
    ends = np.array([link[:2] for link in links], np.int64).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(links)), tuple(ends)), (n_parts, n_parts))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _runs(n_parts: int, links: Sequence[Link]) -> list[list[int]]:
    runs: dict[int, list[int]] = {}
    numbers = _run_numbers(n_parts, links).tolist() if links else range(n_parts)
    for k, number in enumerate(numbers):
        runs.setdefault(number, []).append(k)
    return list(runs.values())


def _alignment(run: Sequence[Projection], links: Sequence[Link]) -> Alignment:
    """Match a run's steps by their labels if possible, and else by their order."""
    summed = any(link.summed for link in links)
    if all(x.coverage.clock for x in run) and not any(x.in_order for x in links):
        return Alignment(True, summed)
    for part in run:
        if part.coverage.n_steps != run[0].coverage.n_steps:
            raise linking.cannot_line_up(run[0], part)
    return Alignment(False, summed)


class _Declared:
    """What names and `ensemble_dim` declare about which parts share a run.

    A *campaign* is the set of independent runs along the `ensemble_dim` of one call or
    one name. Pairs of parts are given as indices of shape (side, pair).
    """

    def __init__(self, parts: Sequence[Projection]) -> None:
        def numbered(values: Sequence[object]) -> Integers:
            numbers = {value: k for k, value in enumerate(dict.fromkeys(values))}
            return np.array([numbers[value] for value in values], np.int64)

        ensembles = [part.ensemble for part in parts]
        dims = [tuple(label.partition("=")[0] for label in x.place) for x in ensembles]
        calls = [(x.digest, x.place, x.given_name) for x in ensembles]
        self.call = numbered(calls)
        self.run = numbered(
            [
                call if x.given_name is None else x.name
                for x, call in zip(ensembles, calls, strict=True)
            ]
        )
        self._given_name = numbered([None, *(x.given_name for x in ensembles)])[1:]
        self._campaign = numbered(
            [
                (x.digest if x.given_name is None else x.given_name, along)
                for x, along in zip(ensembles, dims, strict=True)
            ]
        )

    def all_independent(self) -> bool:
        """Check whether the declarations alone make all parts independent."""
        if len(np.unique(self.run)) < len(self.run):
            return False
        named = self._given_name.all() and len(np.unique(self._given_name)) == len(
            self._given_name
        )
        return bool(named or not self._campaign.any())

    def is_open(self, pairs: Integers) -> Booleans:
        """Mark the pairs for which the data must show whether, or how, they line up."""
        calls, runs, names, campaigns = (
            x[pairs] for x in (self.call, self.run, self._given_name, self._campaign)
        )
        independent = (names.all(0) & (names[0] != names[1])) | (
            campaigns[0] == campaigns[1]
        )
        return np.asarray(
            (calls[0] != calls[1]) & ((runs[0] == runs[1]) | ~independent)
        )


def _links(parts: Sequence[Projection], together: bool) -> list[Link]:
    """Link the parts that belong to one run, by declaration or by correlation."""
    places = [
        k
        for k, part in enumerate(parts)
        if part.coverage.n_steps and not part.ensemble.is_external
    ]
    sampled = [parts[k] for k in places]
    if len(sampled) < 2 or (declared := _Declared(sampled)).all_independent():
        return []
    links: list[Link] = []
    for n_pairs in _N_PAIRS:
        part, row, is_all = linking.pairs_of_series(sampled, n_pairs, together)
        if not is_all and n_pairs < linking.MANY_PAIRS < part.shape[1]:
            continue  # The second pass would only repeat most of this one.
        runs = _run_numbers(len(sampled), links)[part]
        if (wanted := declared.is_open(part) & (runs[0] != runs[1])).any():
            links += linking.Comparison(
                sampled, part[:, wanted], row[:, wanted]
            ).links()
        if is_all:
            break
    first_of_run = np.unique(declared.run, return_index=True)[1][declared.run]
    links += [Link(a, b) for b, a in enumerate(first_of_run.tolist()) if a != b]
    return [link._replace(a=places[link.a], b=places[link.b]) for link in links]
