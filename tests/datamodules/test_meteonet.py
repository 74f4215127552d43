import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simulators.meteonet import write

import exframe
from exframe.backbones import StationHybrid
from exframe.datamodules import MeteoNet
from exframe.datamodules.meteonet import hourly
from exframe.datamodules.meteonet.archive import Download
from exframe.errors import ExframeError

HEADER = "number_sta,lat,lon,height_sta,date,dd,ff,precip,hu,td,t,psl"
SPLIT = {"train_end": "2016-12-30", "val_end": "2016-12-31"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meteonet")
    write(folder, days=4, stations=12)
    return folder


def reports(*rows):
    return "\n".join([HEADER, *(f"{station},45,3,100,{date},{rest}" for station, date, rest in rows)]) + "\n"


def stamps(start, count):
    return pd.date_range(start, periods=count, freq="6min").strftime("%Y%m%d %H:%M")


def test_hours_equal_a_pandas_resample(root, tmp_path, monkeypatch):
    monkeypatch.setattr(hourly, "PIECE_BYTES", 100_003)
    files = sorted(root.rglob("*.csv"))
    record = hourly.read_hourly(files, str(tmp_path))
    table = pd.concat(pd.read_csv(path, dtype={"number_sta": str}, parse_dates=["date"]) for path in files)
    table = table.assign(u=table.ff * np.sin(np.deg2rad(table.dd)), v=table.ff * np.cos(np.deg2rad(table.dd)))
    times = pd.to_datetime(record.seconds, unit="s")
    assert (times[0], times[-1]) == (pd.Timestamp("2016-12-29 01:00"), pd.Timestamp("2017-01-01 23:00"))
    for index, station in enumerate(record.stations):
        rows = table[table.number_sta == station].set_index("date").drop(columns="number_sta")
        hours = rows.resample("h", closed="right", label="right")
        mean = hours.mean().reindex(times)
        for name, column in {"wind_speed": "ff", "temperature": "t", "humidity": "hu", "pressure": "psl"}.items():
            np.testing.assert_allclose(record.column(name)[index], mean[column], atol=0.006, rtol=2e-7)
        rain = hours.precip.sum(min_count=10).reindex(times)
        np.testing.assert_array_equal(record.column("precipitation")[index], rain.round(1).astype(np.float32))
        turn = record.column("wind_direction")[index] - np.rad2deg(np.arctan2(mean.u, mean.v))
        assert not (np.abs((turn + 180) % 360 - 180) > 0.01).any()
        assert record.positions[index].tolist() == rows.iloc[0, :3].tolist()
    assert 0 < np.isnan(record.column("precipitation")).mean() < 0.1


def test_wind_is_rescaled_only_without_weather_models(root):
    def rescaled(**settings):
        return any("random factor" in note for note in MeteoNet(str(root), split=SPLIT, **settings).notes())

    assert rescaled(weather_models=[], minimum_samples=1)
    assert not rescaled(weather_models=["arpege"], minimum_samples=1)
    with pytest.raises(ExframeError, match="further inputs arpege"):
        rescaled(weather_models=["arpege"], minimum_samples=1, rescale=0.1)


def test_faulty_reports_are_left_out_and_counted(tmp_path):
    rows = [
        (7, date, f"{350 if n % 2 else 10},4,0.2,80,,280,") for n, date in enumerate(stamps("2016-01-01 00:06", 38))
    ]
    rows[12] = ("07.0", rows[12][1], "0,-999,0.2,80,,280,")
    rows += [rows[3], (7, rows[25][1], "0,9,5,80,,280,"), (7, "20160101 00:07", "0,50,5,80,,280,")]
    (tmp_path / "SE2016.csv").write_text("\ufeff" + reports(*rows) + "7,45,3", newline="\r\n")
    record = hourly.read_hourly([tmp_path / "SE2016.csv"], str(tmp_path))
    assert record.stations == ("7",)
    # The fourth hour has eight reports, but it is not over.
    assert record.column("wind_speed").tolist() == [[4, 4, 4]]
    np.testing.assert_array_equal(record.column("precipitation"), [[2, 2, np.nan]])
    assert record.column("wind_direction")[0, 0] % 360 == 0
    for words in ("1 broken line", "1 report(s) between", "2 report(s) given twice", "1 impossible"):
        assert words in " ".join(record.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (reports((7, "01/02/2016 00:06", "0,1,0,80,,280,")), "'01/02/2016 00:06' in column date.*as MeteoNet ships it"),
        (reports((7, "20160101 00:06", "0,gusty,0,80,,280,")), "gusty"),
        (reports((7, "20160101 00:06", "0,1,0,80,,280,")).replace("ff", "speed"), "no column 'ff'"),
        (reports(), "holds no report"),
    ],
)
def test_unreadable_station_files_are_named(tmp_path, text, message):
    (tmp_path / "SE2016.csv").write_text(text)
    with pytest.raises(ExframeError, match=message):
        hourly.read_hourly([tmp_path / "SE2016.csv"], str(tmp_path))


@pytest.mark.parametrize(("target", "surface", "aloft"), [("wind_speed", 5, 4), ("precipitation", 7, 5)])
def test_inputs_are_the_papers(root, target, surface, aloft):
    data = MeteoNet(str(root), target, thresholds={"tail": [0.2], "wet_only": True}, split=SPLIT)
    inputs = data.description.inputs
    assert inputs["arome"].shape == (6, surface, 11, 11)
    assert inputs["arpege"].shape == (6, aloft, 7, 5, 5)
    assert inputs["neighbours"].shape[:2] == (10, 7)
    # The last station has a rain gauge alone.
    assert len(data.description.sites) == 11 + (target == "precipitation")
    assert set(pd.DatetimeIndex(data.samples("val").time).hour) == set(range(18))
    backbone = StationHybrid(hidden=64, layers=2, preset="paper")
    backbone.build(data.description)
    assert sum(parameter.numel() for parameter in backbone.parameters()) == pytest.approx(2.7e5, rel=0.1)


def test_a_sample_holds_the_fields_of_its_target_hours(root):
    data = MeteoNet(str(root), split=SPLIT, delay=3)
    samples = data.samples("val")
    assert pd.DatetimeIndex(samples.time).hour.min() == 3
    index = np.flatnonzero(samples.time == np.datetime64("2016-12-31T10"))[4:5]
    batch = samples[index]
    site = int(batch["site"])
    where = {"latitude": samples.sites.latitude[site], "longitude": samples.sites.longitude[site], "method": "nearest"}
    for model, kind, name, hours in (
        ("arome", "10m", "u10", [11, 12, 13, 14, 15, 16]),
        ("arpege", "3D_isobar", "v", [11, 12, 12, 15, 15, 15]),
        ("arpege", "3D_height", "pres", [11, 12, 12, 15, 15, 15]),
    ):
        path = next(root.rglob(f"{model}_{kind}_SE_20161231*"))
        with xr.open_dataset(path, backend_kwargs={"indexpath": ""}, decode_timedelta=True) as file:
            direct = file[name].sel(step=pd.to_timedelta(hours, "h")).sel(**where).values
        channel = data.description.inputs[model].channels.index(name)
        centre, spread = data.description.state["extras"][model]["scaling"][:, channel]
        middle = batch[model].shape[-1] // 2
        scaled = batch[model][0, 0, :, channel, ..., middle, middle].numpy()
        np.testing.assert_allclose(scaled * spread + centre, direct, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("preset", "tails"), [("meteonet-wind", 8), ("meteonet-rain", 9)])
def test_presets_train_and_forecast_from_a_days_files(root, tmp_path, preset, tails):
    overrides = {"data.init_args.root": str(root), "trainer.max_epochs": 1, "trainer.limit_train_batches": 1}
    run = exframe.fit(preset, tmp_path / "run", overrides=overrides)
    table = pd.read_csv(next(root.rglob("SE2017.csv")))
    table[table.date.between("2017-01-01 03:06", "2017-01-01 10:45")].to_csv(tmp_path / "latest.csv", index=False)
    forecast = exframe.predict(run, [tmp_path / "latest.csv", *root.rglob("*20170101*.grib")])["probability"]
    assert list(forecast.time.values) == [np.datetime64("2017-01-01T10")]
    assert (forecast.sizes["lead"], forecast.sizes["event"]) == (6, tails)
    assert 0 <= forecast.min() < forecast.max() < 1


def test_damaged_and_absent_days_are_skipped_and_counted(root, tmp_path):
    shutil.copytree(root, tmp_path / "copy")
    next(tmp_path.rglob("arome_10m_SE_20161230*")).unlink()
    damaged = next(tmp_path.rglob("arome_2m_SE_20170101*"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    data = MeteoNet(str(tmp_path), weather_models=["arome"], split=SPLIT)
    assert set(data.samples("train").time.astype("datetime64[D]").astype(str)) == {"2016-12-29"}
    assert not len(data.select("test"))
    notes = " ".join(data.notes())
    assert "1 damaged file(s)" in notes
    assert "2 incomplete run(s)" in notes


def test_stations_need_the_minimum_of_samples(root, tmp_path):
    table = pd.read_csv(next(root.rglob("SE2016.csv")))
    table.loc[(table.number_sta == 3000001) & (table.date > "20161229 09:00"), "ff"] = np.nan
    table.to_csv(tmp_path / "SE2016.csv", index=False)

    def sites(minimum):
        split = {"train_end": "2016-12-30", "val_end": "2016-12-31"}
        return MeteoNet(str(tmp_path), weather_models=[], minimum_samples=minimum, split=split).description.sites.names

    # It has 3 samples in 2 training days, which is 1644 in 1096 days.
    assert "3000001" in sites(1640)
    assert "3000001" not in sites(None)
    with pytest.raises(ExframeError, match="Lower data.minimum_samples"):
        sites(30_000)


def test_downloads_are_read_without_unpacking(root, tmp_path):
    def pack(name, members):
        with tarfile.open(tmp_path / name, "w:gz", compresslevel=1) as archive:
            for path in members:
                archive.add(path, f"../folder/{path.name}")
        return tmp_path / name

    for inner, outer, members in (
        ("SE2016.tar", "SE_ground_stations_2016", "SE2016.csv"),
        ("SE_weather_models_2D_parameters_201612.tar.gz", "SE_weather_models_2D_parameters_2016", "arome_*201612*"),
    ):
        pack(f"{outer}.tar.gz", [pack(inner, root.rglob(members))])
        (tmp_path / inner).unlink()
    shutil.copy(next(root.rglob("SE2017.csv")), tmp_path)
    packed, loose = Download(str(tmp_path), "SE", None), Download(str(root), "SE", None)
    found = packed.stations() + packed.forecasts("arome", ["10m"])
    expected = loose.stations() + loose.forecasts("arome", ["10m"])[:3]
    assert [path.read_bytes() for path in found] == [path.read_bytes() for path in expected]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"root": "nowhere"}, "is no folder"),
        ({"zone": "NW"}, "no file like NW2016.csv"),
        ({"target": "wind"}, "MeteoNet has no 'wind'"),
        ({"weather_models": ["arom"]}, "Did you mean 'arome'"),
    ],
)
def test_mistakes_are_named(root, settings, message):
    with pytest.raises(ExframeError, match=message):
        MeteoNet(**{"root": str(root), **settings}).describe()
