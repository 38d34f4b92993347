"""This module draws autoregressive chains, whose spectra are known exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats, compiled
from xautocorr.inputs.options import count


def ar1(
    alpha: float, n_steps: int, *, n_replicas: int | None = None, seed: Any = None
) -> xr.DataArray:
    """Draw a stationary Gaussian chain with variance 1 and autocorrelation alpha^|lag|.

    Its dimension is `step`, after `replica` if `n_replicas` is given. `seed` is
    anything that `numpy.random.default_rng` takes. The exact answers are the attributes
    `average`, `variance`, `tau_int`, and for each mode `timescales` and `weights`, the
    latter as fractions of the variance.

    Examples
    --------
    >>> xautocorr.models.ar1(0.5, 100, seed=0).attrs["tau_int"]
    3.0
    """
    return _sum_of_modes(_eigenvalues([alpha]), np.ones(1), n_steps, n_replicas, seed)


def var1(
    n_steps: int,
    *,
    alphas: tuple[float, float] = (0.9, 0.985),
    angle: float = 0.6,
    n_replicas: int | None = None,
    seed: Any = None,
) -> xr.DataArray:
    """Draw the first component of a two-component VAR(1) chain with unit noise.

    The propagator has the eigenvalues `alphas`, and eigenvectors rotated by `angle`
    radians. The defaults give the process of Wallerberger's paper. Dimensions and
    attributes are as for `ar1`.

    Examples
    --------
    >>> round(xautocorr.models.var1(100, seed=0).attrs["tau_int"], 3)
    103.905
    """
    # A rotation leaves unit noise unchanged, so the modes are independent AR(1) chains.
    eigenvalues = _eigenvalues(alphas)
    variances = np.array([np.cos(angle), np.sin(angle)]) ** 2 / (1 - eigenvalues**2)
    return _sum_of_modes(eigenvalues, variances, n_steps, n_replicas, seed)


def _eigenvalues(alphas: Sequence[float]) -> Floats:
    if not np.all(np.abs(alphas) < 1):
        raise ValueError(f"a stationary chain needs -1 < alpha < 1, not {list(alphas)}")
    return np.array(alphas, dtype=float)


def _sum_of_modes(
    alphas: Floats, variances: Floats, n_steps: int, n_replicas: int | None, seed: Any
) -> xr.DataArray:
    n_chains = 1 if n_replicas is None else count("n_replicas", n_replicas, 1)
    samples = np.zeros((n_chains, count("n_steps", n_steps)))
    rng = np.random.default_rng(seed)
    for alpha, variance in zip(alphas, variances, strict=True):
        _add_mode(samples, alpha, np.sqrt(variance), rng)
    weights = variances / variances.sum()
    with np.errstate(divide="ignore"):
        timescales = -1 / np.log(np.abs(alphas))
    exact_answers = {
        "average": 0.0,
        "variance": float(variances.sum()),
        "tau_int": float(weights @ ((1 + alphas) / (1 - alphas))),
        "timescales": timescales.tolist(),
        "weights": weights.tolist(),
    }
    chains = xr.DataArray(
        samples, dims=("replica", "step"), name="x", attrs=exact_answers
    )
    return chains[0] if n_replicas is None else chains


@compiled
def _add_mode(
    samples: Floats, alpha: float, scale: float, rng: np.random.Generator
) -> None:
    innovation_scale = scale * np.sqrt(1 - alpha * alpha)
    for chain in range(samples.shape[0]):
        x = scale * rng.standard_normal()
        for step in range(samples.shape[1]):
            samples[chain, step] += x
            x = alpha * x + innovation_scale * rng.standard_normal()
