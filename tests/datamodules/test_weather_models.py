"""The example of docs/weather-models.md, from fitting to forecasting."""

import contextlib
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from grids import HOUR, START, forecasts, observations
from manual import examples

import exframe
from exframe.backbones import StationHybrid
from exframe.cli import main
from exframe.datamodules import Stations
from exframe.errors import ExframeError

LAST = START + 150 * HOUR


def run_of(hour, seed=0):
    noise = np.random.default_rng([seed, hour]).normal
    like = forecasts([hour])["place"]
    surface = {name: like.copy(data=noise(size=like.shape)).assign_attrs(units="m s**-1") for name in ("u10", "v10")}
    aloft = like.expand_dims(level=[850, 700, 500])
    return xr.Dataset(
        {**surface, "tp": abs(surface["u10"]).cumsum("step"), "t": aloft.copy(data=noise(270, 5, aloft.shape))}
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weather-models")
    (folder / "runs").mkdir()
    for hour in range(0, 192, 12):
        run_of(hour).to_netcdf(folder / "runs" / f"{hour}.nc")
    table = observations()
    table.to_csv(folder / "observations.csv", index=False)
    table[table.time.between(LAST - 6 * HOUR, LAST)].to_csv(folder / "latest.csv", index=False)
    shutil.copy(folder / "runs" / "144.nc", folder / "latest.nc")
    config = examples("weather-models.md", "yaml")[0]
    (folder / "config.yaml").write_text(config + "trainer: {max_epochs: 1, enable_progress_bar: false}\n")
    with contextlib.chdir(folder):
        for line in examples("weather-models.md", "sh")[0].splitlines():
            assert not main(shlex.split(line, comments=True)[1:])
    return folder


def predict(folder, tmp_path, *runs):
    for number, run in enumerate(runs):
        run.to_netcdf(tmp_path / f"{number}.nc")
    files = [*(tmp_path / f"{number}.nc" for number in range(len(runs))), folder / "latest.csv"]
    return exframe.predict(folder / "run" / "model.ckpt", files)["probability"]


def test_a_forecast_from_new_files_equals_one_from_the_archive(folder, tmp_path):
    whole = exframe.predict(folder / "run", [folder / "observations.csv", *folder.glob("runs/*.nc")])["probability"]
    # Another order of cells, a smaller area, another unit, a run that has not yet arrived, and several files.
    run = run_of(144).sortby("latitude").sel(latitude=slice(49.5, 52))
    run["u10"] = (run.u10 * 3.6).assign_attrs(units="km/h")
    later = run.assign_coords(time=run.time + 4 * HOUR) + 5
    new = predict(folder, tmp_path, later, run[["t"]], run.drop_vars(["t", "level"]))
    np.testing.assert_allclose(new.squeeze("time"), whole.sel(time=LAST), rtol=1e-4)
    written = pd.read_csv(folder / "forecast.csv")["probability"]
    np.testing.assert_allclose(np.sort(written), np.sort(new.values.ravel()), rtol=1e-3)


@pytest.mark.parametrize("variable", ["u10", "t"])
def test_each_branch_reaches_the_forecast(folder, tmp_path, variable):
    run = run_of(144)
    changed = run.assign({variable: run_of(144, seed=1)[variable]})
    assert abs(predict(folder, tmp_path, run) / predict(folder, tmp_path, changed) - 1).max() > 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: [], "no surface forecast of u10, v10, tp"),
        (lambda run: [run.drop_vars("v10")], "no surface forecast of v10"),
        (lambda run: [run.isel(latitude=slice(None, None, 2))], "in cells of 0.25 by 0.25"),
        (lambda run: [run.sel(level=[850, 500])], "has no level '700'"),
        (lambda run: [run.assign(u10=run.u10.assign_attrs(units="K"))], "is in K, which does not convert"),
        (lambda run: [run.assign_coords(time=run.time + 4 * HOUR)], "started 3 to 48 h before"),
        (lambda run: [run.isel(step=slice(10))], "No run of surface serves"),
    ],
)
def test_unfit_files_are_refused(folder, tmp_path, change, message):
    with pytest.raises(ExframeError, match=message):
        predict(folder, tmp_path, *change(run_of(144)))


def test_suspicious_files_are_warned_of(folder, tmp_path, caplog):
    run = run_of(144).sel(latitude=slice(51, 49))
    predict(folder, tmp_path, run.assign(t=run.t - 273.15))
    assert "'t' lies far from its training values" in caplog.text
    assert "the patch of a passes the grid's edge" in caplog.text


def stations(folder, forecasts, **settings):
    return Stations(str(folder / "observations.csv"), "wind_speed", forecasts=forecasts, **settings)


def test_twin_models_are_told_apart_by_name_or_refused(folder, tmp_path):
    for name, seed in (("icon", 0), ("gfs", 1)):
        xr.concat([run_of(hour, seed)[["u10"]] for hour in (0, 144)], "time").to_netcdf(tmp_path / f"{name}_00.nc")
    data = stations(folder, {name: {"files": str(tmp_path / f"{name}_00.nc")} for name in ("icon", "gfs")})
    batch = data.read([*tmp_path.glob("*.nc"), folder / "latest.csv"])[np.arange(1)]
    for name, seed in (("icon", 0), ("gfs", 1)):
        centre, spread = data.description.state["extras"][name]["scaling"].ravel()
        direct = run_of(144, seed).u10.sel(latitude=51, longitude=0)[0, 7:13]
        np.testing.assert_allclose(batch[name][0, 0, :, 0, 2, 2], (direct - centre) / spread, atol=1e-6)
    with pytest.raises(ExframeError, match="could be a forecast of icon or of gfs"):
        data.read([tmp_path / "icon_00.nc", folder / "latest.csv"])


def test_workers_cut_the_same_batches(folder):
    entry = {"model": {"files": str(folder / "runs/*.nc"), "variables": ["t"]}}
    alone, shared = ([*stations(folder, entry, batch_size=16, num_workers=n).val_dataloader()] for n in (0, 2))
    assert len(alone) > 2
    torch.testing.assert_close(alone, shared, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(("variable", "patch"), [("u10", 1), ("u10", 5), ("t", 1), ("t", 5)])
def test_a_branch_sees_every_cell_and_level(folder, variable, patch):
    data = stations(folder, {"model": {"files": str(folder / "runs/*.nc"), "variables": [variable], "patch": patch}})
    torch.manual_seed(0)
    backbone = StationHybrid()
    backbone.build(data.description)
    batch = data.samples("train")[np.arange(2)]
    batch["model"].requires_grad_()
    backbone(batch).sum().backward()
    assert (batch["model"].grad != 0).all()
    without = StationHybrid(weather_models=[])
    without.build(data.description)
    assert not without.branches
    with pytest.raises(ExframeError, match="Did you mean 'model'"):
        StationHybrid(weather_models=["modl"]).build(data.description)


@pytest.mark.parametrize(("used", "matters"), [([], False), (None, True)])
def test_a_model_that_the_backbone_leaves_out_does_not_reach_the_linear_start(folder, used, matters):
    with contextlib.chdir(folder):
        data = Stations(**yaml.safe_load(examples("weather-models.md", "yaml")[0])["data"]["init_args"])
        model = exframe.Forecaster(StationHybrid(weather_models=used)).prepare(data)
        model.fit_start(data)
        batch = next(data.samples("val").batches(16))
    other = batch | {name: batch[name] + 1 for name in data.forecasts}
    assert torch.equal(model.eval()(batch).mean(), model(other).mean()) != matters
