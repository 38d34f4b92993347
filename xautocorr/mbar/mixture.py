"""MBAR's sums over a block of samples, and what each sample adds to the results.

A *window* is a run at one value of a parameter. A *label* is a value at which all
samples are evaluated, and u_l is a sample's reduced potential there. MBAR treats the
samples of all windows as draws from one mixture. Window k has N_k samples and the free
energy f_k, and g_k = f_k + log N_k is its *offset*. For each sample:

    D   = Σ_k exp(g_k − u_k)    the mixture's density
    p_k = exp(g_k − u_k) / D    the chance that it came from window k
    w_l ∝ exp(−u_l) / D         its weight at label l; all samples' weights sum to 1

The code uses `u`, `p` and `w` in this sense, and `x` for the array of potentials and
observables that `Rows` describes.

If windows have potentials only at their neighbours' labels, each pair of neighbours
forms a mixture of its own. A window's samples count equally in each of its mixtures.
The same equations are then those of Bennett's acceptance ratio (BAR) for each pair.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.engine.blocks import Block, Samples
from xautocorr.engine.parts import Reduction
from xautocorr.engine.reduction import reduce_steps
from xautocorr.formatting import listed
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.log_binning.samples import slabs

# A block is processed in tiles of about this many numbers, which fit into the
# processor's cache.
_TILE_SIZE = 2**16
# An array without dask is cut into blocks of this many numbers.
_BLOCK_SIZE = 2**20
# These sums merge by addition. The others involve the normalised weights w, and must be
# rescaled first.
_ADDITIVE_FIELDS = "count", "misfit", "chances", "shared"


class Rows(NamedTuple):
    """The meaning of the rows in an array of samples (window, *replicas, row, step)."""

    labels: Numbers
    """The labels, as text. The first rows hold the reduced potentials at them."""
    sampled: Integers
    """For each window, the row of the label that it sampled."""
    observed: Integers
    """For each observable and label, the row that holds the observable's samples."""
    sample_weight: Floats
    """For each window, the factor on its samples in all sums; see `balancing.py`."""
    pairs: Booleans | None = None
    """For BAR, a mask (window, mixture, label) of the two labels in each mixture; else
    None. With BAR, the last row of the samples holds the index of their window, because
    `Influence` gets blocks without their position in the array."""

    def mixtures(self, x: Floats, k: int) -> list[Floats]:
        """Return the potentials (..., label, step) of window k in each mixture."""
        u = x[..., : len(self.labels), :]
        if self.pairs is None:
            return [u]
        is_missing = np.isnan(u).all(-2, keepdims=True)
        return [
            np.where(pair[:, None] | is_missing, u, np.inf) for pair in self.pairs[k]
        ]

    def named(self, windows: Any) -> str:
        """List the labels of the selected windows, for a message."""
        return listed(self.labels[self.sampled[windows]].tolist())


def compute_sums(samples: Samples, rows: Rows, offsets: Floats) -> Records:
    """Read the samples once, and return the sums that `Weighing` lists."""
    n_axes = len(samples.values.shape) - 1
    windows = np.arange(len(offsets)).reshape(-1, *(1,) * n_axes)
    reduction = Weighing(rows, offsets, n_axes)
    (sums,) = reduce_steps(
        samples, reduction, known={"window": windows}, slab=_BLOCK_SIZE
    )
    return np.asarray(sums).reshape(())


@dataclass(eq=False)
class Weighing(Reduction[Records]):
    """The reduction of all chains to one record of MBAR's sums."""

    rows: Rows
    offsets: Floats
    n_pooled: int
    shape = (1,)

    def __post_init__(self) -> None:
        (n_observed, n_labels), n_windows = self.rows.observed.shape, len(self.offsets)
        # Each Σ runs over the samples of all windows, unless one window is named.
        fields = {
            "count": (n_windows,),
            "misfit": (),  # −Σ log p_k, with k the window of each sample.
            "chances": (n_windows, n_windows),  # Σ p_j over the window k.
            "shared": (n_windows, n_windows),  # Σ p_j p_k.
            "log_total": (n_labels,),  # log Σ exp(−u_l)/D, which is −f_l.
            "squares": (n_labels, n_windows),  # Σ w_l² over the window k.
            "overlap": (n_labels, n_windows),  # Σ w_l p_k.
            "observed": (n_observed, n_labels, n_windows),  # Σ w_l p_k × observable.
        }
        self.dtype: Any = np.dtype([(name, float, s) for name, s in fields.items()])

    def chunk(self, block: Block) -> Records:
        total = self._zero_sums()
        for tile in _tiles(block.values.shape, self.rows):
            *chains, _, steps = tile
            x = np.asarray(block.values[tile], float)
            is_valid = ~np.isnan(x[..., : len(self.rows.labels), :]).all(-2)
            if block.begin is not None:
                positions = block.start + np.arange(steps.start, steps.stop)
                is_valid &= positions >= block.begin[tuple(chains)]
            x = np.moveaxis(x, -2, 0)
            x = x.reshape(len(x), -1) if is_valid.all() else x[:, is_valid]
            if x.size:
                window = block.known["window"][tile[0]].item()
                mixtures = self.rows.mixtures(x, window)
                parts = (
                    self._sums_of_window(x, u, window, len(mixtures)) for u in mixtures
                )
                total = self.merge([total, *parts])
        return total

    @np.errstate(invalid="ignore")
    def merge(self, parts: Sequence[Records]) -> Records:
        total = self._zero_sums()
        total["log_total"] = np.logaddexp.reduce([part["log_total"] for part in parts])
        for part in parts:
            for name in _ADDITIVE_FIELDS:
                total[name] += part[name]
            share = np.nan_to_num(np.exp(part["log_total"] - total["log_total"]))
            share = share.reshape(-1, 1)
            for name, power in (("squares", 2), ("overlap", 1), ("observed", 1)):
                total[name] += share**power * part[name]
        return total

    def _zero_sums(self) -> Records:
        sums = np.zeros((1,) * self.n_pooled + self.shape, self.dtype)
        sums["log_total"] = -np.inf
        return sums

    @np.errstate(invalid="ignore", divide="ignore")
    def _sums_of_window(self, x: Floats, u: Floats, k: int, n_mixtures: int) -> Records:
        """Sum the valid samples (row, sample) of window k, in the mixture of `u`."""
        rows, sums = self.rows, self._zero_sums()
        _require_valid_potentials(u, rows, k)
        p, log_density = _softmax(self.offsets[:, None] - u[rows.sampled], 0)
        w, log_total = _softmax(-log_density - u, 1)
        sums["count"][..., k] = u.shape[1]
        sums["misfit"] = (log_density + u[rows.sampled[k]] - self.offsets[k]).sum()
        sums["chances"][..., k] = p.sum(1)
        sums["shared"] = p @ p.T
        sums["log_total"] = log_total[:, 0]
        sums["squares"][..., k] = np.einsum("ls,ls->l", w, w)
        # With BAR, a sample enters n mixtures with about 1/n of its weight at its own
        # label in each. The square of its total weight is then n times the sum of the
        # squares.
        sums["squares"][..., rows.sampled[k], k] *= n_mixtures
        sums["overlap"] = w @ p.T
        sums["observed"] = _times_weights(w, x[rows.observed]) @ p.T
        for name in _ADDITIVE_FIELDS:
            sums[name] *= rows.sample_weight[k] / n_mixtures
        sums["log_total"] += np.log(rows.sample_weight[k] / n_mixtures)
        return sums


class Influence(NamedTuple):
    """What each sample adds to the results, to first order.

    The results are the increments of the free energy and then the observables, each at
    every label. An increment is a label's free energy minus that of its parent.
    """

    rows: Rows
    offsets: Floats
    parents: Integers
    """The parent of each label in the tree of `equations.parents_of`. The root is its
    own parent."""
    log_total: Floats
    """For each label, log Σ exp(−u_l)/D, which normalises the weights."""
    averages: Floats
    """The average of each observable at each label."""
    slopes: Floats
    """The derivative (result, window) of each result with respect to Σ p_k. A change of
    that sum acts on the results by changing the offsets that solve MBAR's equations."""

    def paths(self) -> Floats:
        """Return the matrix that turns increments into differences to label 0."""
        labels = np.arange(len(self.parents))
        paths, ancestors = np.zeros((len(labels),) * 2), labels
        for _ in labels:
            paths[labels, ancestors], ancestors = 1.0, self.parents[ancestors]
        return np.asarray(paths - paths[0])

    def end_to_end(self) -> Floats:
        """Return the coefficients that sum the increments to f(last) − f(first).

        The first and the last window are taken in the order of the labels.
        """
        paths, sampled = self.paths(), self.rows.sampled
        return np.asarray(paths[sampled.max()] - paths[sampled.min()])

    def of(self, block: Numbers) -> Floats:
        """Return what each sample adds, as (window, *replicas, result, step)."""
        return self._with_log_density(block)[..., 1:, :]

    def transient_series(self, block: Numbers) -> Floats:
        """Return the series that are searched for a transient.

        They are log D, each sample's influence on the `end_to_end` difference, and the
        observables. The potentials are unsuitable because they may be infinite. So are
        most weights, which are near zero but for rare spikes.
        """
        n_labels, series = len(self.parents), self._with_log_density(block)
        end_to_end_series = self.end_to_end()[None] @ series[..., 1 : 1 + n_labels, :]
        return np.concatenate(
            [series[..., :1, :], end_to_end_series, block[..., n_labels:, :]], -2
        )

    @np.errstate(all="ignore")
    def _with_log_density(self, block: Numbers) -> Floats:
        """Return log D and what samples add: (window, *replicas, 1 + result, step)."""
        series = np.zeros((*block.shape[:-2], 1 + len(self.slopes), block.shape[-1]))
        for tile in _tiles(block.shape, self.rows):
            x, part = np.asarray(block[tile], float), series[tile]
            deviations = x[..., self.rows.observed, :] - self.averages[..., None]
            k = 0 if self.rows.pairs is None else int(x[..., -1, :].flat[0])
            mixtures = self.rows.mixtures(x, k)
            for u in mixtures:
                log_terms = self.offsets[:, None] - u[..., self.rows.sampled, :]
                p, log_density = _softmax(log_terms, -2)
                w = np.exp(-log_density - u - self.log_total[:, None])[..., None, :, :]
                terms = [w[..., self.parents, :] - w, _times_weights(w, deviations)]
                direct_influence = np.concatenate(terms, -3).reshape(
                    *x.shape[:-2], -1, x.shape[-1]
                )
                part[..., :1, :] += log_density
                part[..., 1:, :] += direct_influence + self.slopes @ p
            part /= len(mixtures)
        return series


def _tiles(shape: tuple[int, ...], rows: Rows) -> Iterator[tuple[slice, ...]]:
    """Cut a block into tiles, each of which has one window and all rows."""
    size = max(_TILE_SIZE // (len(rows.labels) + rows.observed.size), 256)
    for k in range(shape[0]):
        for *replicas, steps in slabs((*shape[1:-2], shape[-1]), size):
            yield slice(k, k + 1), *replicas, slice(None), steps


def _softmax(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """Turn logarithms in place into shares of their sum; also return the sum's log."""
    largest = logs.max(axis, keepdims=True)
    logs -= np.where(largest == -np.inf, 0.0, largest)
    terms = np.exp(logs, out=logs)
    # The largest term is 1, so the floor acts only if all terms are zero.
    total = np.maximum(terms.sum(axis, keepdims=True), 1.0)
    terms /= total
    return terms, largest + np.log(total)


def _times_weights(w: Floats, values: Floats) -> Floats:
    """Multiply by the weights; an observable need not be finite where they are 0."""
    return np.where(w == 0, 0.0, w * values)


def _require_valid_potentials(u: Floats, rows: Rows, k: int) -> None:
    if (is_invalid := ~(u.min(1) > -np.inf)).any():
        raise ValueError(
            f"samples of the window {rows.named([k])} have a reduced potential of NaN "
            f"or −inf at {listed(rows.labels[is_invalid].tolist())}. A window needs "
            "all of its samples at a label, or none; a missing sample is NaN at all "
            "labels"
        )
    if u[rows.sampled[k]].max() == np.inf:
        raise ValueError(
            f"samples of the window {rows.named([k])} have an infinite reduced "
            "potential there, so they cannot come from it; check the labels"
        )
