"""`EnsembleTable` on a gridded ensemble and a table of gauges."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ensembles import whole
from field_files import LATITUDE, LONGITUDE, gauges, message, rain, write_grib
from scipy.interpolate import RegularGridInterpolator

import exframe
from exframe import ExframeError
from exframe.datamodules import EnsembleTable
from exframe.datamodules.ensemble_table import extraction
from exframe.geodesy import distance

TRUTH = rain(runs=12, leads=8)
GAUGES = gauges(TRUTH)
PLACES = GAUGES.groupby("station")[["latitude", "longitude"]].first()
SETTINGS = {"target": "rain", "members": "tp", "thresholds": {"values": [2]}, "split": {"days": [0.5, 0.25, 0.25]}}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    pytest.importorskip("eccodes")
    folder = tmp_path_factory.mktemp("runs")
    for run in range(12):
        write_grib(folder / f"run{run:02d}.grib", TRUTH.isel(time=[run]), edition=1)
    return folder


def arrays(table, observations=GAUGES, **settings):
    data = EnsembleTable(table, observations=observations, **SETTINGS | settings)
    return data.archive("train"), data


def at_cells(amounts):
    cells = {name: xr.DataArray(PLACES[name]) for name in PLACES}
    return amounts.sel(cells, method="nearest").transpose("time", "station", "member", "lead")


def test_totals_in_metres_become_the_gauges_amounts(runs):
    archive, data = arrays(str(runs))
    np.testing.assert_array_equal(archive.members, at_cells(TRUTH).astype("f4"))
    np.testing.assert_array_equal(archive.observed, at_cells(TRUTH)[:, :, 0])
    variable = data.description.target.variable
    assert (variable.kind, variable.unit, variable.period, variable.hours) == ("rain", "mm", "sum", 3)
    assert any(note.startswith("Forecast tp: rain, in m, a total since the run's start") for note in data.notes())


def test_a_gauge_on_a_masked_cell_is_named():
    cell = TRUTH.sel(PLACES.iloc[0].to_dict(), method="nearest")
    masked = TRUTH.where((TRUTH["latitude"] != cell["latitude"]) | (TRUTH["longitude"] != cell["longitude"]))
    assert f"station(s) {PLACES.index[0]} are always missing" in " ".join(arrays(masked.rename("tp"))[1].notes())
    assert np.isfinite(arrays(masked.rename("tp"), interpolation="bilinear")[0].members).all()


def test_daily_gauges_get_daily_sums_and_a_window_joins_the_leads(runs):
    daily = GAUGES.set_index("time").groupby("station").resample("D", closed="right", label="right")["rain"].sum()
    expected = at_cells(TRUTH).sum("lead")
    by_gauge, _ = arrays(str(runs), daily.reset_index(), stations=PLACES.reset_index())
    by_window, _ = arrays(str(runs), window={"hours": 24, "of": "sum"})
    for archive in (by_gauge, by_window):
        assert archive.leads == (24,)
        np.testing.assert_allclose(archive.members[..., 0], expected, rtol=1e-6)
        np.testing.assert_allclose(archive.observed[..., 0], expected[:, :, 0], rtol=1e-6)


@pytest.mark.parametrize("interpolation", ["bilinear", "mean", "max"])
def test_other_ways_to_a_station_act_on_amounts_not_on_totals(runs, interpolation):
    radius = 0 if interpolation == "bilinear" else 60
    archive, _ = arrays(str(runs), interpolation=interpolation, radius=radius, leads=[6, 24])
    amounts = TRUTH.sel(lead=[6, 24]).transpose("latitude", "longitude", "time", "member", "lead").values
    for found, (north, east) in zip(archive.members.swapaxes(0, 1), PLACES.values, strict=True):
        near = amounts[distance(north, east, LATITUDE[:, None], LONGITUDE) <= radius]
        if radius:
            expected = getattr(near, interpolation)(axis=0)
        else:
            expected = RegularGridInterpolator((LATITUDE, LONGITUDE), amounts)([north, east])[0]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_the_height_above_the_models_ground_is_an_input_and_stations_outside_are_named(runs, tmp_path):
    ground = 100 * np.arange(30.0).reshape(5, 6)
    (tmp_path / "constants").write_bytes(message(ground * 9.80665, typeOfLevel="surface", paramId=129))
    far = GAUGES.query("station == 'a'").assign(station="far", latitude=53.0)
    table = pd.concat([GAUGES, far]).assign(altitude=lambda rows: rows.station.map({"a": 650, "b": 3000, "far": 0}))
    archive, data = arrays([str(runs), str(tmp_path / "constants")], table)
    assert archive.sites.names == ("a", "b", "c")
    np.testing.assert_allclose(archive.statics["height_difference"], [-50, 200, np.nan], atol=0.01)
    assert "height_difference" in data.description.inputs["context"].channels
    assert "1 station(s) lie outside the grid or have no position, and are left out: far." in data.notes()


def test_extraction_resumes_where_it_was_stopped(runs, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(extraction, "_TASK_VALUES", 2000)
    monkeypatch.setenv("EXFRAME_WORKERS", "1")
    done, block = [], extraction.Extraction.block

    def stopping(self, first, last):
        done.append(first)
        if len(done) == 4:
            raise KeyboardInterrupt
        return block(self, first, last)

    monkeypatch.setattr(extraction.Extraction, "block", stopping)
    with pytest.raises(KeyboardInterrupt):
        arrays(str(runs), cache=str(tmp_path))
    with caplog.at_level(logging.INFO, "exframe"):
        archive, _ = arrays(str(runs), cache=str(tmp_path))
    assert done == [0, 2, 4, 6, 6, 8, 10]
    assert "resuming with 3 of 6 done" in caplog.text
    np.testing.assert_array_equal(archive.members, at_cells(TRUTH).astype("f4"))


def test_tomorrows_file_is_read_as_in_training_though_its_values_tell_nothing(tmp_path):
    totals = (TRUTH.cumsum("lead") / 1000).assign_attrs(units="m").to_dataset(name="fc")
    _, data = arrays(totals, members="fc")
    tomorrow = totals.isel(time=[3], lead=[0, 1]).assign(fc=lambda run: run.fc.assign_attrs(units="m"))
    tomorrow.to_netcdf(tmp_path / "run.nc")
    members = whole(data.read([tmp_path / "run.nc"]))["raw_members"][0].numpy()
    np.testing.assert_array_equal(members[:, :2], at_cells(TRUTH)[3, :, :, :2].astype("f4").values.swapaxes(1, 2))
    assert np.isnan(members[:, 2:]).all()


def test_a_model_forecasts_from_grib_as_it_was_tested(runs, tmp_path):
    data = {"class_path": "EnsembleTable", "init_args": {"table": str(runs), "observations": GAUGES, **SETTINGS}}
    run = exframe.fit({"data": data, "trainer": {"max_epochs": 1}}, tmp_path / "run")
    forecast = exframe.predict(run, runs / "run05.grib")
    model = exframe.Forecaster.load_from_checkpoint(run / "model.ckpt")
    source = EnsembleTable(**data["init_args"])
    source.use(model.description)
    batch = whole(source.unobserved(source.archive("train")))
    expected = model.eval()(batch).exceedance(batch["threshold"])[5].detach()
    assert forecast.station.values.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(forecast.probability[0], expected, atol=1e-6)


def test_wind_speed_and_predictors_from_a_grid():
    u, v = (TRUTH * factor for factor in (3, -4))
    model = xr.Dataset({"u10": u.assign_attrs(units="m/s"), "v10": v.assign_attrs(units="m/s"), "cape": TRUTH[:, :, 0]})
    wind = gauges(TRUTH * 5, "wind")
    archive, _ = arrays(
        model.drop_vars("cape").assign(cape=TRUTH[:, :, 0].drop_vars("member").drop_attrs()),
        wind,
        target="wind",
        members="wind_speed",
        predictors=["cape"],
    )
    np.testing.assert_allclose(archive.members, 5 * at_cells(TRUTH), rtol=1e-6)
    np.testing.assert_allclose(archive.fields["cape"], at_cells(TRUTH)[:, :, :1], rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interpolation": "max"}, "needs a radius"),
        ({"interpolation": "cubic"}, "no interpolation 'cubic'"),
        ({"observations": GAUGES.drop(columns=["latitude", "longitude"])}, "no positions"),
        ({"observations": GAUGES.assign(latitude=10.0)}, "do not overlap"),
        ({"periods": {"rain": 5}}, "5 h, cannot be made"),
        ({"kinds": {"rian": "rain"}}, "kinds names 'rian'"),
        ({"leads": [4]}, "lacks the lead"),
    ],
)
def test_mistakes(runs, settings, message):
    with pytest.raises(ExframeError, match=message):
        arrays(str(runs), **settings)
