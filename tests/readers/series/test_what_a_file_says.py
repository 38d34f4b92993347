"""What would change an average is applied, flagged or refused, by every route."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import ar, flags
from xautocorr import Accumulator, Status, open_run, open_table
from xautocorr.cli.main import main

TURN = 2 * np.pi
X = ar(0.8, 10_000).values
PHI = (3.04 + 0.3 * X + np.pi) % TURN - np.pi


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path="run.csv", **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def by_command(capsys, *arguments):
    main(["summary", *arguments, "--format=csv"])
    return pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[0]


def colvar():
    header = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi"
    np.savetxt("COLVAR", np.c_[np.arange(len(PHI)), PHI], header=header, comments="")
    return "COLVAR"


def test_a_declared_period_is_applied_by_every_route(through, capsys):
    phi = open_run(colvar()).phi
    result = through(phi).autocorr.summary().compute()
    assert result.status == 0
    assert abs(result.average - 3.04) < 3 * result.std_error < 0.04
    assert by_command(capsys, "COLVAR").average == pytest.approx(result.average.item())
    estimated = phi.autocorr.estimate().autocorr.summary()
    xr.testing.assert_allclose(estimated.value, result.average)


@pytest.mark.parametrize(
    "function", [np.cos, np.abs, np.square, lambda x: 3 * np.sin(x)]
)
def test_a_function_of_an_angle_is_a_plain_number(through, capsys, function):
    derived = function(open_run(colvar()).phi)
    derived.attrs["period"] = TURN
    expected = pytest.approx(derived.mean().item(), rel=1e-12)
    assert through(derived).autocorr.summary().average.compute().item() == expected
    derived.to_zarr("derived.zarr", consolidated=False)
    assert by_command(capsys, "derived.zarr").average == expected


@pytest.mark.parametrize("factor", [0.9, 1 / np.pi, 180 / np.pi])
def test_a_rescaled_angle_needs_its_period(factor):
    scaled = (factor * open_run(colvar()).phi).assign_attrs(period=TURN)
    with pytest.raises(ValueError, match="seems to wrap around at about"):
        scaled.autocorr.summary()
    result = scaled.autocorr.summary(period=factor * TURN)
    assert abs(result.average - 3.04 * factor) < 3 * result.std_error


def test_a_late_wrap_is_found(through):
    phi = xr.DataArray(
        np.r_[0.3 * X, 0.3 * X, PHI], dims="step", attrs={"period": TURN}
    )
    expected = phi.autocorr.summary(period=TURN).average
    xr.testing.assert_allclose(
        through(phi).autocorr.summary().average.compute(), expected
    )


def test_a_period_that_is_given_holds_without_a_wrap():
    path = table(phi=1 + 0.3 * X + TURN * (np.arange(len(X)) // 1000))
    result = open_run(path, period={"phi": TURN}).phi.autocorr.summary()
    assert abs(result.average % TURN - 1) < 3 * result.std_error < 0.04


def test_an_accumulator_must_be_told():
    with pytest.raises(ValueError, match="period=False"):
        Accumulator().extend(open_run(colvar()).phi)


@pytest.mark.parametrize("length", [400, 10_000])
@pytest.mark.parametrize("period", [TURN, 360])
@pytest.mark.parametrize("centred", [False, True])
def test_an_angle_without_its_period_is_flagged(capsys, length, period, centred):
    path = table(phi=(PHI[:length] / TURN + 0.5 * (not centred)) * period)
    assert Status.WRAPS in flags(open_table(path).phi.autocorr.summary())
    assert by_command(capsys, path).status & Status.WRAPS
    assert not by_command(capsys, path, f"--period={period}").status & Status.WRAPS
    with pytest.raises(SystemExit, match="3"):
        main(["check", path])


@pytest.mark.parametrize("alpha", [0, 0.9, 0.99])
def test_numbers_that_fill_a_turn_by_chance_are_not_flagged(alpha):
    x = ar(alpha, 2000, 300)
    run = xr.concat(
        [x, 1.2 * x, 0.5 * x**2, np.exp(0.55 * x), 55 * x, 1.5 * abs(x)], "k"
    )
    assert Status.WRAPS not in flags(run.autocorr.summary("step"))


@pytest.mark.parametrize(
    ("column", "keyword", "truth"),
    [
        ({"weight": np.exp(X / 2)}, "weights", 0.5),
        ({"logweight": X / 2}, "log_weights", 0.5),
        ({"log_w": X / 2 - 5000}, "log_weights", 0.5),
        ({"sign": np.sign(X + 1)}, "sign", 0.709),
    ],
    ids=["weights", "logarithms", "huge logarithms", "sign"],
)
def test_a_column_that_may_weigh_the_others_must_be_decided(
    capsys, column, keyword, truth
):
    path, (name,) = table(x=X, **column), column
    flag, neither = "--" + keyword.replace("_", "-"), keyword.removeprefix("log_")
    with pytest.raises(ValueError, match=f'{keyword}="{name}".*{neither}=False'):
        open_run(path)
    with pytest.raises(SystemExit, match="1"):
        main(["check", path])
    assert flag in capsys.readouterr().err

    result = open_run(path, **{keyword: name}).x.autocorr.summary()
    assert result.status == 0
    assert abs(result.average - truth) < 3 * result.std_error < 0.2
    assert by_command(capsys, path, flag, name).average == pytest.approx(
        result.average.item()
    )
    plain = open_run(path, **{neither: False}).x.autocorr.summary().average
    assert plain.item() == pytest.approx(X.mean())


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame({("x", "nm"): X, ("sign", "-"): np.sign(X + 1)}).to_csv(
            index=False
        ),
        pd.DataFrame({"x": X, "weight (a.u.)": np.exp(X)}).to_csv(index=False),
        pd.DataFrame({"x": X, "weight": np.sign(X + 1) * np.exp(X)}).to_csv(
            index=False
        ),
        pd.DataFrame({"x": X, "avgsign": np.sign(X + 1)}).to_csv(index=False),
        pd.DataFrame({"x": X, "opes.bias": X}).to_csv(index=False),
        "total energy weight\n" + "1.5 2.5\n2.5 1.0\n" * 50,
    ],
    ids=["units below", "units beside", "signed", "one word", "a bias", "unfit header"],
)
def test_other_ways_to_write_such_a_column_are_refused_too(text):
    Path("run.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=r"looks like|may weigh"):
        open_run("run.csv")


def test_a_sign_in_a_long_table_is_a_column_too():
    wide = pd.DataFrame({"x": X, "sign": np.sign(X + 1)}).rename_axis("step")
    wide.reset_index().melt("step").to_csv("long.csv", index=False)
    with pytest.raises(ValueError, match="looks like a sign"):
        open_run("long.csv")
    average = open_run("long.csv", sign="sign").x.autocorr.summary().average
    assert average.item() == pytest.approx(np.average(X, weights=wide.sign))


def test_replicas_share_the_scale_of_their_logarithms_and_points_do_not():
    for point, offset in [(1, -9000), (2, 3000)]:
        for seed, part in enumerate(np.split(X, 2)):
            table(f"T{point}-{seed}.csv", x=part, logw=part / 2 + offset + 3 * seed)
    run = open_run("T{T}-{seed}.csv", by="T", log_weights="logw")
    expected = np.average(X, weights=np.exp(X / 2 + np.repeat([0, 3], len(X) // 2)))
    result = run.x.autocorr.summary("step", replica_dim="replica")
    np.testing.assert_allclose(result.average, expected)


@pytest.mark.parametrize(
    "column",
    [
        {"weight": np.ones_like(X)},
        {"sign": np.ones_like(X)},
        {"phase_fraction": np.cos(X) ** 2},
    ],
    ids=["constant", "no sign", "a share"],
)
def test_a_column_that_cannot_weigh_the_others_is_a_variable(column):
    assert list(open_run(table(x=X, **column))) == ["x", *column]


def test_a_file_that_begins_with_another_is_flagged():
    paths = table("first.csv", x=X[:4000]), table("restart.csv", x=X)
    result = open_run(paths).x.autocorr.summary("step", replica_dim="replica")
    assert Status.REPLICAS_DISAGREE in flags(result)


def test_a_campaign_hears_each_thing_once():
    for seed in range(6):
        path = table(f"seed{seed}.csv", x=X[: 100 + seed], y=X[: 100 + seed])
        with open(path, "a", encoding="utf-8") as file:
            file.write("0.5")
    with warnings.catch_warnings(record=True, action="always") as caught:
        open_run("seed*.csv")
    (warning,) = caught
    assert str(warning.message).startswith("seed0.csv")
    assert "Likewise seed1.csv" in str(warning.message)
