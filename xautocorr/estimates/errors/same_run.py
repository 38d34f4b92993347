"""Which averages come from one run, and how their bins line up.

Names and `ensemble_dim` decide that where they are given. Otherwise two calls have read
one run if the series that they add to the entries are correlated. Calls that are too
weakly correlated for that to show change an error bar by less than its own error.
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

# The pairs of series in a first look, which settles most cases, and in a second.
_N_PAIRS = (4, 2**14)


def projections(
    jacobian: Jacobian, basis: Basis, together: bool = False
) -> Iterator[Projection]:
    """Split up the noise of the entries into independent, stationary parts.

    `together` is for the covariance between entries, and not just the error of each.
    """
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.layout_key))
    parts = [columns.projection(places) for places in groups]
    links = _links(parts, together)
    for run in _runs(len(parts), links):
        part, within = parts[run[0]], [link for link in links if link.a in run]
        alignment = _alignment([parts[k] for k in run], within)
        if len(run) > 1:
            part = columns.projection([place for k in run for place in groups[k]])
            part = part._replace(ensemble=_leading([parts[k] for k in run]))
        if len(part.members) == 1 or part.ensemble.is_external:
            yield part
        else:
            yield from stretches(part, alignment, together)


def _leading(run: Sequence[Projection]) -> Ensemble:
    """The ensemble that names a run: one that has a given name, or else the largest."""

    def rank(part: Projection) -> tuple[bool, int]:
        size = part.coverage.n_steps * part.coverage.n_replicas
        return part.ensemble.given_name is not None, size

    return max(run, key=rank).ensemble


def _run_numbers(n_parts: int, links: Sequence[Link]) -> Integers:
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
    """Steps are matched by their labels, or else in their order."""
    summed = any(link.summed for link in links)
    if all(x.coverage.clock for x in run) and not any(x.in_order for x in links):
        return Alignment(True, summed)
    for part in run:
        if part.coverage.n_steps != run[0].coverage.n_steps:
            raise linking.cannot_line_up(run[0], part)
    return Alignment(False, summed)


class _Declared:
    """What names and `ensemble_dim` say of pairs of parts, given as (side, pair)."""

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
        self._given = numbered([None, *(x.given_name for x in ensembles)])[1:]
        self._campaign = numbered(
            [
                (x.digest if x.given_name is None else x.given_name, along)
                for x, along in zip(ensembles, dims, strict=True)
            ]
        )

    def all_independent(self) -> bool:
        """Whether all parts are independent by what is declared."""
        if len(np.unique(self.run)) < len(self.run):
            return False
        named = self._given.all() and len(np.unique(self._given)) == len(self._given)
        return bool(named or not self._campaign.any())

    def is_open(self, pairs: Integers) -> Booleans:
        """Whether the data must say if, or how, the two parts of each pair line up."""
        calls, runs, given, campaigns = (
            x[pairs] for x in (self.call, self.run, self._given, self._campaign)
        )
        apart = (given.all(0) & (given[0] != given[1])) | (campaigns[0] == campaigns[1])
        return np.asarray((calls[0] != calls[1]) & ((runs[0] == runs[1]) | ~apart))


def _links(parts: Sequence[Projection], together: bool) -> list[Link]:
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
            continue  # The second look would only repeat most of this one.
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
