"""Decide which averages come from one run, and how their bins line up.

If the user has passed `ensemble` or `ensemble_dim`, these say which averages share a
run. Otherwise two calls count as having read one run if their contributions to the
entries, as series of bins, are correlated. A correlation that is too weak to detect
changes an error bar by less than the error bar's own uncertainty.

An *entry* is one element of the array of estimates. A *part* is the `Projection` (see
`projections.py`) on the averages of one call, and a *link* says that two parts belong
to one run.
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

# The search for correlations makes up to two passes, which compare about this many
# pairs of series. The cheap first pass settles most cases.
_N_PAIRS_BY_PASS = (4, 2**14)


def projections(
    jacobian: Jacobian, basis: Basis, for_covariance: bool = False
) -> Iterator[Projection]:
    """Split up the noise of the entries into independent, stationary parts.

    Set `for_covariance` if the covariance between entries is needed, not just their
    errors.
    """
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.layout_key))
    parts = [columns.projection(block_indices) for block_indices in groups]
    links = _links(parts, for_covariance)
    for run in _runs(len(parts), links):
        part, run_links = parts[run[0]], [link for link in links if link.a in run]
        alignment = _alignment([parts[k] for k in run], run_links)
        if len(run) > 1:
            part = columns.projection(
                [block_index for k in run for block_index in groups[k]]
            )
            part = part._replace(ensemble=_naming_ensemble([parts[k] for k in run]))
        if len(part.members) == 1 or part.ensemble.is_external:
            yield part
        else:
            yield from stretches(part, alignment, for_covariance)


def _naming_ensemble(run: Sequence[Projection]) -> Ensemble:
    """Choose the ensemble that names a run: a named one, or else the largest."""

    def rank(part: Projection) -> tuple[bool, int]:
        size = part.coverage.n_steps * part.coverage.n_replicas
        return part.ensemble.given_name is not None, size

    return max(run, key=rank).ensemble


def _run_numbers(n_parts: int, links: Sequence[Link]) -> Integers:
    """Number the runs, which are the connected components of the linked parts."""
    linked_parts = np.array([link[:2] for link in links], np.int64).reshape(-1, 2).T
    graph = sparse.coo_array(
        (np.ones(len(links)), tuple(linked_parts)), (n_parts, n_parts)
    )
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _runs(n_parts: int, links: Sequence[Link]) -> list[list[int]]:
    """Return the indices of the parts of each run."""
    runs: dict[int, list[int]] = {}
    run_numbers = _run_numbers(n_parts, links).tolist() if links else range(n_parts)
    for k, run_number in enumerate(run_numbers):
        runs.setdefault(run_number, []).append(k)
    return list(runs.values())


def _alignment(run: Sequence[Projection], links: Sequence[Link]) -> Alignment:
    """Match a run's steps by their labels if possible, and else by their position."""
    is_summed = any(link.summed for link in links)
    if all(x.coverage.clock for x in run) and not any(x.in_order for x in links):
        return Alignment(True, is_summed)
    for part in run:
        if part.coverage.n_steps != run[0].coverage.n_steps:
            raise linking.cannot_line_up(run[0], part)
    return Alignment(False, is_summed)


class _Declarations:
    """What names and `ensemble_dim` declare about which parts share a run.

    `call` and `run` hold an integer for each part, which is equal for parts that come
    from the same call or are declared to be one run. A *campaign* is the set of
    independent runs along the `ensemble_dim` of one call or one name. Pairs of parts
    are given as indices of shape (2, pair).
    """

    def __init__(self, parts: Sequence[Projection]) -> None:
        def integer_codes(values: Sequence[object]) -> Integers:
            code_by_value = {value: k for k, value in enumerate(dict.fromkeys(values))}
            return np.array([code_by_value[value] for value in values], np.int64)

        ensembles = [part.ensemble for part in parts]
        dims = [tuple(label.partition("=")[0] for label in x.place) for x in ensembles]
        calls = [(x.digest, x.place, x.given_name) for x in ensembles]
        self.call = integer_codes(calls)
        self.run = integer_codes(
            [
                call if x.given_name is None else x.name
                for x, call in zip(ensembles, calls, strict=True)
            ]
        )
        # The code 0 stands for a part without a name.
        self._given_name = integer_codes([None, *(x.given_name for x in ensembles)])[1:]
        self._campaign = integer_codes(
            [
                (x.digest if x.given_name is None else x.given_name, run_dims)
                for x, run_dims in zip(ensembles, dims, strict=True)
            ]
        )

    def all_independent(self) -> bool:
        """Check whether the declarations alone make all parts independent."""
        if len(np.unique(self.run)) < len(self.run):
            return False
        has_distinct_names = self._given_name.all() and len(
            np.unique(self._given_name)
        ) == len(self._given_name)
        return bool(has_distinct_names or not self._campaign.any())

    def is_undecided(self, pairs: Integers) -> Booleans:
        """Mark the pairs for which the bins must show whether, or how, they line up."""
        calls, runs, names, campaigns = (
            x[pairs] for x in (self.call, self.run, self._given_name, self._campaign)
        )
        is_independent = (names.all(0) & (names[0] != names[1])) | (
            campaigns[0] == campaigns[1]
        )
        return np.asarray(
            (calls[0] != calls[1]) & ((runs[0] == runs[1]) | ~is_independent)
        )


def _links(parts: Sequence[Projection], for_covariance: bool) -> list[Link]:
    """Link the parts that belong to one run, by declaration or by correlation."""
    sampled_indices = [
        k
        for k, pair_parts in enumerate(parts)
        if pair_parts.coverage.n_steps and not pair_parts.ensemble.is_external
    ]
    sampled_parts = [parts[k] for k in sampled_indices]
    if (
        len(sampled_parts) < 2
        or (declarations := _Declarations(sampled_parts)).all_independent()
    ):
        return []
    links: list[Link] = []
    for n_pairs in _N_PAIRS_BY_PASS:
        pair_parts, pair_rows, has_all_pairs = linking.pairs_of_series(
            sampled_parts, n_pairs, for_covariance
        )
        if not has_all_pairs and n_pairs < linking.MANY_PAIRS < pair_parts.shape[1]:
            # With so many pairs the first pass is not cheap, and the second would
            # compare most of them again. So go straight to the second.
            continue
        runs = _run_numbers(len(sampled_parts), links)[pair_parts]
        if (
            needs_test := declarations.is_undecided(pair_parts) & (runs[0] != runs[1])
        ).any():
            links += linking.Comparison(
                sampled_parts, pair_parts[:, needs_test], pair_rows[:, needs_test]
            ).links()
        if has_all_pairs:
            break
    first_of_run = np.unique(declarations.run, return_index=True)[1][declarations.run]
    links += [Link(a, b) for b, a in enumerate(first_of_run.tolist()) if a != b]
    return [
        link._replace(a=sampled_indices[link.a], b=sampled_indices[link.b])
        for link in links
    ]
