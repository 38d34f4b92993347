"""All that the manual offers, as lines of text that a later release must still give.

`python -m tests.promises.interface` prints them. Add them to `interface.txt` at a
release.
"""

import contextlib
import inspect
import io
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr
from xautocorr.cli.main import main
from xautocorr.cli.main import xautocorr as commands

MANUAL = Path(__file__).parents[2] / "docs/api.md"
CSV = {
    "csv": ["summary"],
    "csv, pooled": ["summary", "--replica-dim=replica"],
    "csv, quantiles": ["summary", "--quantiles=0.05,0.5"],
    "csv, ranks": ["summary", "--ranks", "--replica-dim=replica"],
    "csv, joint": ["summary", "--joint-dim=replica", "--discard=auto"],
    "csv, modes": ["modes"],
}


def signature(name, function):
    yield f"callable {name}"
    required = []
    for at, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            yield f"argument {name}: any {p.kind.description}"
            continue
        if p.kind != p.KEYWORD_ONLY:
            yield f"argument {name}: {p.name} at position {at}"
        if p.kind != p.POSITIONAL_ONLY:
            yield f"argument {name}: {p.name} by keyword"
        if p.default is p.empty:
            required.append(p.name)
        else:
            yield f"argument {name}: {p.name} defaults to {p.default!r}"
    yield f"callable {name} requires just {required}"


def callables():
    text = MANUAL.read_text(encoding="utf-8")
    for name in re.findall(r"^\.\. auto\w+:: xautocorr\.([\w.]+)", text, re.MULTILINE):
        found = xautocorr
        for part in name.split("."):
            found = getattr(found, part)
        if not inspect.isclass(found):
            yield from signature(name, found)
        elif issubclass(found, Warning):
            yield from (f"class {name} is a {c.__name__}" for c in found.__mro__[1:-2])
        elif issubclass(found, int):
            yield from (f"status {flag.name} = {flag.value}" for flag in found)
        else:
            if f"xautocorr.{name}()" not in text:  # Users do not construct those.
                yield from signature(name, found)
            yield from members(name, found)
    yield from members("autocorr", xr.DataArray.autocorr)


def members(name, cls):
    for member in dir(cls):
        if not member.startswith("_") or member == "__getitem__":
            found = getattr(cls, member)
            if callable(found):
                yield from signature(f"{name}.{member}", found)
            else:
                yield f"attribute {name}.{member}"


def variables(name, result):
    if isinstance(result, xr.DataArray):
        result = result.to_dataset()
    for at, key in enumerate(result.data_vars):
        # New results follow the summary's own, but may stand before a spectrum's.
        if name.startswith("summary"):
            yield f"result {name}: {key} at position {at}"
    for key, variable in result.variables.items():
        yield f"result {name}: {key} {variable.dims} {variable.dtype.kind}"
    yield from (f"result {name}: attribute {key}" for key in result.attrs)


def results(x):
    one, pooled = {"dim": "step"}, {"dim": "step", "replica_dim": "replica"}
    for name in (
        "summary",
        "binning",
        "spectrum",
        "tau_int",
        "burn_in",
        "bin_averages",
        "modes",
        "rank_diagnostics",
        "thin",
    ):
        yield from variables(name, getattr(xautocorr, name)(x, **one))
    table = x.autocorr.binning(**one)
    for name, result in {
        "summary, pooled": x.autocorr.summary(**pooled),
        "spectrum, gls": x.autocorr.spectrum(method="gls", **one),
        "autocorrelation": xautocorr.autocorrelation(x.autocorr.spectrum(**one), [1]),
        "propagate": x.to_dataset().autocorr.propagate(lambda a: a.x, **one),
        "reweight": x.autocorr.reweight(1 + x**2, **one),
        "covariance": x.autocorr.covariance(between="replica", **one),
        "State": x.autocorr.state(**one).spectrum(),
        "table": xautocorr.from_binning(table.bin_variance, table.n_bins).spectrum(),
        "summary, weighted": x.autocorr.summary(weights=1 + x**2, **pooled),
        "summary, joint": x.autocorr.summary(joint="replica", discard="auto", **one),
        "spectrum, of angles": x.autocorr.spectrum(period=20, **pooled),
        "quantile": x.autocorr.quantile([0.25, 0.5], **one),
        "quantile, single": x.autocorr.quantile(0.5, **pooled),
        "slowest_combination": x.autocorr.slowest_combination(between="replica", **one),
        "State, modes": x.autocorr.state(**one).modes(),
    }.items():
        yield from variables(name, result)


def command_line(x):
    for name, command in commands.commands.items():
        yield f"command {name} requires just " + str(
            [p.opts[-1] for p in command.params if p.required]
        )
        for p in command.params:
            for flag in p.opts:
                yield f"command {name}: {flag}"
                if isinstance(p.default, str):
                    yield f"command {name}: {flag} defaults to {p.default}"
                if p.multiple:
                    yield f"command {name}: {flag} is repeatable"
                for choice in getattr(p.type, "choices", ()):
                    yield f"command {name}: {flag} {choice}"
    with tempfile.TemporaryDirectory() as folder:
        x.to_zarr(folder, consolidated=False)
        for name, (command, *flags) in CSV.items():
            with contextlib.redirect_stdout(io.StringIO()) as out:
                main([command, folder, "--format=csv", *flags])
            header = out.getvalue().splitlines()[0].split(",")
            yield from (f"{name}: {c} at position {i}" for i, c in enumerate(header))


def offered():
    x = xautocorr.models.ar1(0.5, 4000, n_replicas=2, seed=0)
    x = x.assign_coords(step=("step", np.arange(4000), {"units": "ps"}))
    with warnings.catch_warnings(action="ignore"):
        return list(dict.fromkeys([*callables(), *results(x), *command_line(x)]))


if __name__ == "__main__":
    print(*offered(), sep="\n")
