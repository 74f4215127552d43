import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from ensembles import ensemble_frame, ensemble_table, whole

from exframe import ExframeError
from exframe.data.split import PARTS
from exframe.datamodules import EnsembleTable

FRAME = ensemble_frame()
SETTINGS = {"thresholds": {"values": [1]}}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return ensemble_table(tmp_path_factory.mktemp("wide") / "table.csv", predictors=["t2m*"], members="fc*")


def long_form(frame=FRAME):
    return pd.wide_to_long(frame, ["fc", "t2m"], ["time", "station", "lead"], "member", sep="_").reset_index()


def dataset():
    arrays = long_form().set_index(["member", "lead", "station", "time"]).to_xarray()
    arrays = arrays.assign(rain=arrays["rain"].isel(member=0, drop=True)).assign_coords(
        lead=pd.to_timedelta([24, 48], "h")
    )
    arrays = arrays.assign({name: arrays[name].max(["member", "lead", "time"]) for name in ("lat", "lon")})
    arrays["station"] = arrays["station"].astype(str).to_numpy().astype("U2")
    return arrays.rename(member="number", lead="step", station="station_id")


def read(data, frame, tmp_path):
    frame.to_csv(tmp_path / "new.csv", index=False)
    return data.read([tmp_path / "new.csv"])


def test_values_land_at_their_time_station_lead_and_member(data):
    samples, rows = data.samples("train"), FRAME.set_index(["time", "station", "lead"])
    batch, row = whole(samples), rows.loc["2020-01-04", "s2", 48]
    assert samples.time[3] == np.datetime64("2020-01-04")
    np.testing.assert_allclose(batch["raw_members"][3, 2, 1], row.filter(like="fc_"), rtol=1e-6)
    assert batch["target"][3, 2, 1] == np.float32(row["rain"])
    assert batch["position"][3, 2].tolist() == [52, 6]
    assert data.description.inputs["ensemble"].channels[3] == "t2m* +48 h"
    assert np.corrcoef(batch["ensemble"][3, 2, :, 3], row.filter(like="t2m_"))[0, 1] > 0.9999
    assert np.corrcoef(batch["ensemble"][3, 2, :, 1], row.filter(like="fc_") ** 0.5)[0, 1] > 0.9999
    torch.testing.assert_close(batch["ensemble"].mean((0, 1, 2)), torch.zeros(4), atol=1e-4, rtol=0)
    torch.testing.assert_close(batch["ensemble"].std((0, 1, 2)), torch.ones(4), atol=1e-2, rtol=0)


@pytest.mark.parametrize("form", ["long", "nc", "zarr", "shuffled", "observations", "valid_time"])
def test_every_form_gives_the_same_batches(data, form, tmp_path):
    path, settings = tmp_path / "table.csv", {}
    valid = FRAME["time"] + pd.to_timedelta(FRAME["lead"], "h")
    if form == "long":
        long_form().to_csv(path, index=False)
    elif form == "nc":
        dataset().to_netcdf(path := tmp_path / "table.nc")
    elif form == "zarr":
        dataset().to_zarr(path := tmp_path / "table.zarr", zarr_format=2)
    elif form == "shuffled":
        FRAME.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0).to_csv(path, index=False)
    elif form == "valid_time":
        FRAME.drop(columns="time").assign(valid_time=valid).to_csv(path, index=False)
    else:
        FRAME.drop(columns=["rain", "lat", "lon"]).to_csv(path, index=False)
        FRAME.assign(time=valid)[["station", "time", "rain"]].drop_duplicates().to_csv(tmp_path / "o.csv", index=False)
        FRAME[["station", "lat", "lon"]].drop_duplicates().to_csv(tmp_path / "s.csv", index=False)
        settings = {"observations": str(tmp_path / "o.csv"), "stations": str(tmp_path / "s.csv")}
    other = EnsembleTable(str(path), "rain", "fc*", ["t2m*"], **settings, **SETTINGS)
    torch.testing.assert_close(whole(other.samples("val")), whole(data.samples("val")), equal_nan=True)


@pytest.mark.parametrize("split", [None, {"days": [0.6, 0.2, 0.2]}])
def test_each_case_is_in_the_part_of_its_valid_day(split, tmp_path):
    data, days, count = ensemble_table(tmp_path / "table.csv", split=split), [], 0
    for part in PARTS:
        samples = data.samples(part)
        known = whole(samples)["target"].isfinite().numpy()
        days += list(np.unique((samples.time[:, None] + np.array([24, 48], "m8[h]"))[known.any(1)]))
        count += known.sum()
    assert len(days) == len(set(days))
    assert count == len(FRAME)


def test_test_values_change_nothing_fitted(data, tmp_path):
    frame = FRAME.copy()
    frame.loc[frame["time"] >= "2020-02-22", frame.columns[5:]] *= 1.5
    other = ensemble_table(tmp_path / "table.csv", frame, predictors=["t2m*"], members="fc*")
    np.testing.assert_equal(other.description.to_dict(), data.description.to_dict())
    assert not whole(other.samples("test"))["ensemble"].equal(whole(data.samples("test"))["ensemble"])


def test_gaps_are_masked_and_counted(tmp_path):
    frame = FRAME.drop(index=[2, 3])[FRAME["time"].drop(index=[2, 3]) != "2020-01-03"].copy()
    frame.loc[0, "fc_2"], frame.loc[4, "rain"] = -999, np.nan
    frame.loc[6, frame.filter(like="fc_").columns] = np.nan
    data = ensemble_table(tmp_path / "table.csv", frame, predictors=["t2m_*"])
    batch = whole(data.samples("train"))
    assert batch["issued"][0, :, 0].tolist() == [True, False, True, False]
    assert batch["target"][0, :, 0].isfinite().tolist() == [True, False, False, False]
    assert batch["ensemble"][0, 0, 1].isnan().tolist() == [True, False, True, False]
    assert np.datetime64("2020-01-03") not in data.samples("train").time
    assert "Dropped 1 case(s) with an observation but no member." in data.notes()


def test_one_site_without_leads_and_a_glob_that_fits_the_target(tmp_path):
    frame = ensemble_frame(days=400, stations=1, leads=(0,)).drop(columns=["station", "lead", "lat", "lon"])
    data = ensemble_table(tmp_path / "t.csv", frame.rename(columns=lambda n: n.replace("fc", "rain")), members="rain*")
    assert whole(data.samples("train"))["raw_members"].shape == (280, 1, 1, 5)
    assert np.isnan(data.description.leads).all()
    # Nine months of training say nothing of the other three.
    assert "context" not in data.description.inputs


def test_with_observations_apart_a_forecast_may_bear_the_targets_name(tmp_path):
    FRAME.query("lead == 24")[["station", "time", "rain"]].to_csv(tmp_path / "reports.csv", index=False)
    apart = {"observations": str(tmp_path / "reports.csv"), "members": "rain*"}
    long = ensemble_table(tmp_path / "a.csv", long_form().drop(columns="rain").rename(columns={"fc": "rain"}), **apart)
    wide = ensemble_table(tmp_path / "b.csv", FRAME.rename(columns=lambda name: name.replace("fc", "rain")), **apart)
    torch.testing.assert_close(*(whole(data.samples("val"))["raw_members"] for data in (long, wide)))


def test_a_stations_bias_is_an_input_only_where_it_is_real(tmp_path):
    frame = ensemble_frame(days=200, leads=(24,))
    plain = ensemble_table(tmp_path / "plain.csv", frame).description.state["features"]["bias"]
    frame.loc[frame["station"] == "s1", "rain"] *= 4
    biased = ensemble_table(tmp_path / "biased.csv", frame).description.state["features"]["bias"]
    assert np.abs(plain).max() < 0.05
    assert biased[1, 0] > 0.3 > 0 > biased[0, 0]


def test_new_files_with_other_members_stations_and_leads(data, tmp_path, caplog):
    known = FRAME[FRAME["time"] == "2020-01-05"].drop(columns=["rain", "lat", "lon"])
    found, expected = whole(read(data, known.iloc[::-1, ::-1], tmp_path)), data.samples("train")[np.array([4])]
    for key in ("ensemble", "context", "position", "threshold"):
        torch.testing.assert_close(found[key], expected[key])

    new = ensemble_frame(days=2, stations=5, leads=(48, 72), members=51).query("station > 's1'")
    batch = whole(read(data, new, tmp_path))
    assert batch["ensemble"].shape == (2, 3, 51, 4)
    assert batch["trained_as"][0].tolist() == [2, 3, -1]
    assert batch["position"][0, :, 1].tolist() == [6, 7, 8]
    assert batch["issued"][0, 0].tolist() == [False, True]
    assert batch["target"].isnan().all()
    assert "lacks the lead(s) 24 h" in caplog.text
    assert "not trained for the lead(s) 72" in caplog.text

    read(data, known.assign(**{f"t2m_{n}": 7.0 for n in range(1, 6)}), tmp_path)
    assert "far outside the training range" in caplog.text
    with pytest.raises(ExframeError, match="t2m"):
        read(data, known.drop(columns=known.filter(like="t2m").columns), tmp_path)
    with pytest.raises(ExframeError, match="no station column"):
        read(data, known.query("station == 's0'").drop(columns="station"), tmp_path)


def test_members_in_another_unit_are_pointed_out_and_converted(tmp_path):
    frame = FRAME.copy()
    frame[frame.filter(like="fc_").columns] /= 25.4
    assert any("units differ" in note for note in ensemble_table(tmp_path / "a.csv", frame).notes())
    data = ensemble_table(tmp_path / "b.csv", frame, units={"fc_*": "inch -> mm", "rain": "mm"})
    assert not any("units differ" in note for note in data.notes())
    assert data.description.target.units == "mm"
    assert whole(data.samples("train"))["raw_members"][0, 0, 0, 0] == pytest.approx(FRAME["fc_1"][0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": "gefs*"}, "no column 'gefs"),
        ({"members": ["rain", "fc_1"]}, "names no forecast"),
        ({"predictors": ["rain"]}, "names no forecast"),
        ({"predictors": ["t2m_[12]"]}, "2 columns"),
        ({"predictors": ["fc_1"]}, "Both members and predictors"),
        ({"leads": [24, 36]}, "lacks the lead.* 36"),
        ({"transform": "root"}, "no transform 'root'"),
    ],
)
def test_mistakes(settings, message, tmp_path):
    with pytest.raises(ExframeError, match=message):
        ensemble_table(tmp_path / "table.csv", **settings).samples("train")


def test_a_forecast_is_refused_as_target_and_so_is_a_grid(tmp_path):
    with pytest.raises(ExframeError, match="differs between the members"):
        ensemble_table(tmp_path / "long.csv", long_form(), target="t2m", members="fc").samples("train")
    values = xr.DataArray(
        np.ones((4, 3, 2, 2)), {"time": pd.date_range("2020", periods=4)}, ("time", "member", "y", "x")
    )
    xr.Dataset({"fc": values, "rain": values[:, 0]}).to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(ExframeError, match="no series at stations"):
        EnsembleTable(str(tmp_path / "grid.nc"), "rain", "fc").samples("train")


def test_each_station_has_its_own_step_and_keeps_it_for_forecasting(tmp_path):
    frame = ensemble_frame(days=300, stations=2)
    days = (frame.time - frame.time.min()).dt.days + frame.lead // 24
    wind = np.random.default_rng(0).gamma(6, 3, 310)[days]
    coarse = (frame.station == "s1") & (days >= 100)
    frame = frame.assign(wind=np.where(coarse, wind.round(), wind.round(1)))
    data = ensemble_table(tmp_path / "table.csv", frame, target="wind", thresholds={"values": [30]})
    steps = whole(data.select("train"))["resolution"][..., 0].numpy()
    np.testing.assert_allclose(steps[:100], 0.1)
    np.testing.assert_allclose(steps[150:], np.tile([0.1, 1], (len(steps) - 150, 1)))
    latest = whole(read(data, frame[frame.time == frame.time.max()].drop(columns="wind"), tmp_path))
    np.testing.assert_allclose(latest["resolution"][0], [[0.1, 0.1], [1, 1]])
