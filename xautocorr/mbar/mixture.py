"""MBAR's sums over a block of samples, and what each sample adds to the results.

A window is a run at one value of a parameter, and a label is a value at which all
samples are evaluated. MBAR takes the samples of all windows as those of one mixture.

With the `offsets` g = f + log N, the mixture's density is D = Σ_k exp(g_k − u_k). The
chance that a sample came from the window k is p_k = exp(g_k − u_k)/D, and its weight at
the label l is w_l = exp(−u_l)/D, scaled so that those of all samples add up to 1.

Windows that know only their neighbours' potentials divide each sample equally among
mixtures of two. The same equations are then Bennett's (BAR) for each pair.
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

# So many numbers are worked on at a time, which then stay in the processor's cache.
_PIECE = 2**16
# An array without dask is cut into blocks of so many numbers.
_SLAB = 2**20
_ADDITIVE = "count", "misfit", "chances", "shared"


class Rows(NamedTuple):
    """The meaning of the rows in an array of samples (window, *replicas, row, step)."""

    labels: Numbers
    """The labels, as text. The first rows hold the reduced potentials at them."""
    sampled: Integers
    """For each window, the row of the label that it sampled."""
    observed: Integers
    """For each observable and label, the row that holds the observable's samples."""
    sample_weight: Floats
    """For each window, what one of its samples counts for in all sums."""
    pairs: Booleans | None = None
    """For BAR, a mask (window, mixture, label) of the two labels in each mixture. The
    last row then holds the index of the window, which a block does not know."""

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


def weighed(samples: Samples, rows: Rows, offsets: Floats) -> Records:
    """Read the samples once, and return the sums that `Weighing` lists."""
    n_axes = len(samples.values.shape) - 1
    windows = np.arange(len(offsets)).reshape(-1, *(1,) * n_axes)
    reduction = Weighing(rows, offsets, n_axes)
    (sums,) = reduce_steps(samples, reduction, known={"window": windows}, slab=_SLAB)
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
        fields = {
            "count": (n_windows,),
            "misfit": (),  # −Σ log p_k, each in its own window. MBAR minimises it.
            "chances": (n_windows, n_windows),  # Σ p_j over the window k.
            "shared": (n_windows, n_windows),  # Σ p_j p_k.
            "log_total": (n_labels,),  # log Σ exp(−u_l)/D, which is −f_l.
            "squares": (n_labels, n_windows),  # Σ w_l² over the window k.
            "overlap": (n_labels, n_windows),  # Σ w_l p_k.
            "observed": (n_observed, n_labels, n_windows),  # Σ w_l p_k A.
        }
        self.dtype: Any = np.dtype([(name, float, s) for name, s in fields.items()])

    def chunk(self, block: Block) -> Records:
        total = self._zero_sums()
        for tile in _pieces(block.values.shape, self.rows):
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
                parts = (self._of_window(x, u, window, len(mixtures)) for u in mixtures)
                total = self.merge([total, *parts])
        return total

    @np.errstate(invalid="ignore")
    def merge(self, parts: Sequence[Records]) -> Records:
        total = self._zero_sums()
        total["log_total"] = np.logaddexp.reduce([part["log_total"] for part in parts])
        for part in parts:
            for name in _ADDITIVE:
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
    def _of_window(self, x: Floats, u: Floats, k: int, n_mixtures: int) -> Records:
        """Sum the valid samples (row, sample) of window k, in the mixture of `u`."""
        rows, sums = self.rows, self._zero_sums()
        _require_valid_potentials(u, rows, k)
        p, log_density = _normalised(self.offsets[:, None] - u[rows.sampled], 0)
        w, log_total = _normalised(-log_density - u, 1)
        sums["count"][..., k] = u.shape[1]
        sums["misfit"] = (log_density + u[rows.sampled[k]] - self.offsets[k]).sum()
        sums["chances"][..., k] = p.sum(1)
        sums["shared"] = p @ p.T
        sums["log_total"] = log_total[:, 0]
        sums["squares"][..., k] = np.einsum("ls,ls->l", w, w)
        # At its own label, a sample has about the same weight in each mixture.
        sums["squares"][..., rows.sampled[k], k] *= n_mixtures
        sums["overlap"] = w @ p.T
        sums["observed"] = _weighted(w, x[rows.observed]) @ p.T
        for name in _ADDITIVE:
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
    """The parent of each label in a tree, whose root is its own parent."""
    log_total: Floats
    averages: Floats
    """The average of each observable at each label."""
    slopes: Floats
    """The slope of each result on each window's Σ p_k, which moves the offsets."""

    def paths(self) -> Floats:
        """Return the matrix that turns increments into differences to label 0."""
        labels = np.arange(len(self.parents))
        paths, ancestors = np.zeros((len(labels),) * 2), labels
        for _ in labels:
            paths[labels, ancestors], ancestors = 1.0, self.parents[ancestors]
        return np.asarray(paths - paths[0])

    def end_to_end(self) -> Floats:
        """Return the factors on the increments from the first window to the last."""
        paths, sampled = self.paths(), self.rows.sampled
        return np.asarray(paths[sampled.max()] - paths[sampled.min()])

    def of(self, block: Numbers) -> Floats:
        """Return what each sample adds, as (window, *replicas, result, step)."""
        return self._with_log_density(block)[..., 1:, :]

    def transient_series(self, block: Numbers) -> Floats:
        """Return the series that are searched for a transient.

        They are log D, what a sample adds from end to end, and the observables. The
        potentials may be infinite, and most weights are spikes that would mislead.
        """
        n_labels, series = len(self.parents), self._with_log_density(block)
        across = self.end_to_end()[None] @ series[..., 1 : 1 + n_labels, :]
        return np.concatenate(
            [series[..., :1, :], across, block[..., n_labels:, :]], -2
        )

    @np.errstate(all="ignore")
    def _with_log_density(self, block: Numbers) -> Floats:
        """Return log D and what samples add: (window, *replicas, 1 + result, step)."""
        series = np.zeros((*block.shape[:-2], 1 + len(self.slopes), block.shape[-1]))
        for tile in _pieces(block.shape, self.rows):
            x, part = np.asarray(block[tile], float), series[tile]
            deviations = x[..., self.rows.observed, :] - self.averages[..., None]
            k = 0 if self.rows.pairs is None else int(x[..., -1, :].flat[0])
            mixtures = self.rows.mixtures(x, k)
            for u in mixtures:
                logs = self.offsets[:, None] - u[..., self.rows.sampled, :]
                p, log_density = _normalised(logs, -2)
                w = np.exp(-log_density - u - self.log_total[:, None])[..., None, :, :]
                terms = [w[..., self.parents, :] - w, _weighted(w, deviations)]
                direct = np.concatenate(terms, -3).reshape(
                    *x.shape[:-2], -1, x.shape[-1]
                )
                part[..., :1, :] += log_density
                part[..., 1:, :] += direct + self.slopes @ p
            part /= len(mixtures)
        return series


def _pieces(shape: tuple[int, ...], rows: Rows) -> Iterator[tuple[slice, ...]]:
    """Cut a block into tiles, each of which has one window and all rows."""
    size = max(_PIECE // (len(rows.labels) + rows.observed.size), 256)
    for k in range(shape[0]):
        for *replicas, steps in slabs((*shape[1:-2], shape[-1]), size):
            yield slice(k, k + 1), *replicas, slice(None), steps


def _normalised(logs: Floats, axis: int) -> tuple[Floats, Floats]:
    """Turn logarithms in place into shares of their sum; also return the sum's log."""
    top = logs.max(axis, keepdims=True)
    logs -= np.where(top == -np.inf, 0.0, top)
    terms = np.exp(logs, out=logs)
    total = np.maximum(terms.sum(axis, keepdims=True), 1.0)  # Or else all are zero.
    terms /= total
    return terms, top + np.log(total)


def _weighted(w: Floats, values: Floats) -> Floats:
    """Multiply by the weights; an observable need not be finite where they are 0."""
    return np.where(w == 0, 0.0, w * values)


def _require_valid_potentials(u: Floats, rows: Rows, k: int) -> None:
    if (unknown := ~(u.min(1) > -np.inf)).any():
        raise ValueError(
            f"samples of the window {rows.named([k])} have a reduced potential of NaN "
            f"or −inf at {listed(rows.labels[unknown].tolist())}. A window needs "
            "all of its samples at a label, or none; a missing sample is NaN at all "
            "labels"
        )
    if u[rows.sampled[k]].max() == np.inf:
        raise ValueError(
            f"samples of the window {rows.named([k])} have an infinite reduced "
            "potential there, so they cannot come from it; check the labels"
        )
