import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import ar
from xautocorr import open_run
from xautocorr.cli.main import main

# L, T and seed, with a hole and runs of two lengths.
POINTS = [(n, t, s) for n in (8, 16) for t in (2.5, 2.25) for s in (2, 9, 10)][:-3]


def samples(n, t, seed):
    return n + t + ar(0.5, 100 * n, seed=[n, int(4 * t), seed]).values


@pytest.fixture
def folder(tmp_path):
    for n, t, seed in POINTS:
        (tmp_path / f"L{n}/T{t}").mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"e": samples(n, t, seed)}).to_csv(
            tmp_path / f"L{n}/T{t}/seed{seed}.csv", index=False
        )
    return tmp_path


def assert_is_the_campaign(run):
    assert run.e.sizes == {"L": 2, "T": 2, "replica": 3, "step": 1600}
    assert (list(run.L), list(run["T"])) == ([8, 16], [2.25, 2.5])
    for n, t, seed in POINTS:
        own = run.e.sel(L=n, T=t, replica=(2, 9, 10).index(seed)).dropna("step")
        np.testing.assert_allclose(own, samples(n, t, seed))
    assert run.e.sel(L=16, T=2.25).isnull().all()


def test_parameters_from_the_path(folder):
    run = open_run(folder / "L{L}/T{T}/seed{seed}.csv", by=["L", "T"])
    assert_is_the_campaign(run)
    assert open_run(folder / "L{L}/T{T}/s*.csv", by=["L", "T"]).sizes == run.sizes
    assert run.file.sel(L=8, T=2.5, replica=2).item().endswith("L8/T2.5/seed10.csv")
    verdict = run.autocorr.check("step")
    assert (bool(verdict), verdict.to_dict()["n_series"]) == (True, 3)
    e = run.autocorr.estimate("step", replica_dim="replica", ensemble_dim=["L", "T"])
    assert len(xautocorr.paper_table(e).splitlines()) == 2 + 3


def test_parameters_from_scalars_and_attributes_stay_lazy(tmp_path):
    paths = [tmp_path / f"{k}.zarr" for k in range(len(POINTS))]
    for path, (n, t, seed) in zip(paths, POINTS, strict=True):
        run = xr.Dataset(
            {"e": ("step", samples(n, t, seed))},
            {"T": np.float32(t)},
            {"L": n, "code": "ours"},
        )
        run.to_zarr(path, consolidated=False)
    run = open_run(paths, by=["L", "T"])
    assert run.e.chunks
    assert run.attrs == {"code": "ours"}
    assert_is_the_campaign(run)


def test_files_with_replicas_of_their_own_and_runs_in_parts(tmp_path):
    x = ar(0.5, 600, 2).to_dataset().assign_coords(step=np.arange(600))
    for name, part in {
        "a_1": x.isel(step=slice(300)),
        "a_2": x.isel(step=slice(300, None)),
        "b_1": -x,
    }.items():
        part.to_netcdf(tmp_path / f"{name}.nc")
    run = open_run(tmp_path / "{method}_{part}.nc", by="method")
    np.testing.assert_array_equal(run.x, [x.x, -x.x])


def test_the_odd_file_of_a_campaign_is_named(folder):
    pd.DataFrame({"e": samples(8, 2.5, 9) + 1}).to_csv(
        folder / "L8/T2.5/seed9.csv", index=False
    )
    verdict = open_run(
        folder / "L{L}/T{T}/seed{seed}.csv", by=["L", "T"]
    ).autocorr.check("step")
    assert verdict.findings.text[0].startswith(str(folder / "L8/T2.5/seed9.csv"))
    assert verdict.findings.series[0] == ["e[L=8, T=2.5]"]
    assert verdict.findings.fails.sum() == 1


def test_the_file_at_fault_is_named(folder):
    pattern = folder / "L{L}/T{T}/seed{seed}.csv"
    with pytest.raises(ValueError, match=r"seed2.csv has no parameter 'beta'"):
        open_run(pattern, by=["L", "T", "beta"])
    with pytest.raises(FileNotFoundError, match="no file matches"):
        open_run(folder / "N{N}.csv", by="N")
    with pytest.raises(ValueError, match=r"differ in T\. For a parameter"):
        open_run(pattern, by="L")
    (folder / "L8/T2.5/seed9.csv").write_text("nothing here")
    with pytest.raises(ValueError, match=r"cannot read .*T2.5/seed9.csv"):
        open_run(pattern, by=["L", "T"])


def test_the_command_line_makes_a_table_of_it(folder, capsys):
    pattern = str(folder / "L{L}/T{T}/seed{seed}.csv")
    main(["summary", pattern, "--by", "L,T", "--pool", "--format", "markdown"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[1::2] == ["L", "T", "e"]
    assert lines[-1].split()[1:5:2] == ["16", "2.5"]
