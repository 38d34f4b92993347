"""The default fit: a likelihood for the power at each level, with x ≥ 0."""

import numpy as np

from xautocorr.core import modes, peaks
from xautocorr.core.compiled import Floats
from xautocorr.core.curve import Curve, Fit
from xautocorr.core.nnls import nnls

# Deviance that each octave of slower modes has to gain.
OCTAVE_PENALTY = 3.0
# The mesh cannot follow a level more closely than this.
ERROR_FLOOR = 0.003
# A chain of fewer tau_int than this has too few bins on its plateau.
MIN_ESS = 50.0


def fit(curve: Curve, timescales: Floats) -> Fit:
    """Average the best spectra under each cut-off of the mesh."""
    size = np.exp2(np.arange(curve.pairs.shape[1]))
    mesh = timescales[:, None]
    every = np.concatenate([timescales, timescales, [0.0]])
    basis, naive = (
        np.concatenate([f(size, mesh), f(size, mesh, True), f(size, [[0.0]])])
        for f in (modes.power, modes.naive)
    )
    taus = np.r_[modes.tau_int(timescales), modes.tau_int(timescales, True), 1]
    present = curve.pairs > 0
    power = np.where(present, np.maximum(curve.power, 1e-12), 1)
    dof = np.where(present, 1 / (1 / np.maximum(curve.pairs, 1) + ERROR_FLOOR**2), 0)
    spectra, scores = [], []
    for octave, cut in enumerate(timescales[:: modes.STEPS_PER_OCTAVE]):
        model = np.maximum.accumulate(power, axis=1)
        for _ in range(3):
            rows = np.sqrt(dof) / model
            x = nnls((basis * (every <= cut)[:, None]) * rows[:, None], power * rows)
            model = x @ basis
        ratio = power / model
        score = (dof * (ratio - 1 - np.log(ratio))).sum(axis=1)
        allowed = cut <= curve.length
        scores.append(np.where(allowed, score + OCTAVE_PENALTY * octave, np.inf))
        spectra.append(x / x.sum(axis=1, keepdims=True))
    odds = np.exp((np.min(scores, axis=0) - scores) / 2)
    odds /= odds.sum(axis=0)
    x = (odds[..., None] * spectra).sum(axis=0)
    tau_int = x @ taus
    weight, alternating = np.split(x[:, :-1], 2, axis=1)
    return Fit(
        tau_int,
        tau_int * np.sqrt(12 * np.maximum(tau_int, 1) / curve.n_samples),
        weight,
        alternating,
        x[:, -1],
        *peaks.locate(timescales, weight),
        tau_fit=x @ naive,
        n_required=np.ceil(MIN_ESS * tau_int),
        too_short=curve.n_samples < MIN_ESS * tau_int,
        poor_fit=np.zeros(len(x), dtype=bool),
    )
