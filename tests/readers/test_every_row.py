"""Whatever happened to a table, its rows add up, and no sample is lost in silence."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from xautocorr import open_run

CLOCKS = {
    "whole": lambda k: [f"{10 * i}" for i in k],
    "decimal": lambda k: [f"{0.002 * i:.3f}" for i in k],
    "float32": lambda k: [f"{np.float32(1e6 + 0.05 * i):.4f}" for i in k],
    "six digits": lambda k: [f"{99_950 + 0.5 * i:g}" for i in k],
}


def written(rng):
    """The lines, the samples that no restart superseded, and what was done.

    Every sample is a different number, so that it can be followed.
    """
    clock, n_chains = rng.choice(list(CLOCKS)), rng.choice([1, 1, 2, 3])
    positions = np.arange(rng.integers(300, 400))
    n_restarts = rng.choice([0, 0, 1, 3])
    for _ in range(n_restarts):
        start = positions[-1] - rng.integers(3, 100)
        positions = np.r_[positions, start : start + rng.integers(120, 200)]
    values = rng.permutation(len(positions) * n_chains).reshape(-1, n_chains) + 0.5
    later = np.minimum.accumulate(np.r_[positions, np.inf][::-1])[::-1][1:]
    lines = [
        f"{time} {chain} {x}"
        for time, row in zip(CLOCKS[clock](positions), values, strict=True)
        for chain, x in enumerate(row)
    ]
    alive = set(values[positions < later].flat)
    damage, row = rng.choice(["", "", "time", "end", "line"]), rng.integers(len(lines))
    if damage == "time":
        time = float(lines[row].split()[0]) + rng.choice([-1, 1]) * rng.uniform(
            2e4, 1e5
        )
        lines[row] = f"{time:.0f} {lines[row].partition(' ')[2]}"
    elif damage == "end":
        alive.remove(float(lines[-1].split()[-1]))
        lines[-1] = lines[-1].rpartition(" ")[0]
    elif damage == "line":
        row = rng.integers(1, len(lines) - 1)
        lines[row] = lines[row].rpartition(" ")[0]
    return lines, alive, (clock, n_restarts, damage, row)


@pytest.mark.parametrize("seed", range(200))
def test_the_rows_add_up(seed, capsys):
    lines, alive, (clock, n_restarts, damage, row) = written(
        np.random.default_rng(seed)
    )
    banner = ["Code 1.0", "8 8"] * (seed % 3 == 0)
    footer = ["Done", "12.5"] * (seed % 4 == 0 and damage != "end")
    Path("run").write_text("\n".join([*banner, "time chain x", *lines, *footer, ""]))
    n_rows = len(lines) + (len(banner) + len(footer)) // 2
    if damage == "line":
        with pytest.raises(
            ValueError, match=f"line {row + 2 + len(banner)} has 2 fields"
        ):
            open_run("run")
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = open_run("run")
    kept = run.x.values[run.x.notnull()]
    reported = sum(map(int, re.findall(r"\d+", run.rows_left_out)))
    assert run.rows_in_files == n_rows == len(kept) + reported
    assert run.rows_kept == len(kept) == len(set(kept))
    said = capsys.readouterr().err
    assert (f"kept {len(kept)} of {n_rows} rows" in said) == (reported > 0)
    if not n_restarts:
        assert set(kept) == alive
    else:
        # Up to three rows share a rounded time, so a seam is known only to two.
        is_exact = clock in ("whole", "decimal") and damage != "time"
        n_chains = run.sizes.get("replica", 1)
        assert len(set(kept) ^ alive) <= (not is_exact) * 2 * n_restarts * n_chains
    assert damage or not caught
