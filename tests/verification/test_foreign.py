"""`verify` on one set of forecasts in many layouts, and on real ensembles with published scores."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr

import exframe
from exframe.cli import main
from exframe.verification.rows import select

LEADS = [24, 48]


@pytest.fixture(scope="module")
def truth():
    """Members by (time, lead, station, member), observations by (time, station), and those at each forecast."""
    rng, days = np.random.default_rng(0), pd.date_range("2021-03-01", periods=32)
    places = {
        "station": ["007", "08", "A", "B"],
        "lat": ("station", [50.1, 50.1, 51.3, 51.3]),
        "lon": ("station", [-3.3, 4.7] * 2),
    }
    observed = xr.DataArray(rng.gamma(1, 5, (32, 4)).round(1), {"time": days, **places}, ["time", "station"])
    observed[5, 1] = np.nan
    later = xr.concat([observed.shift(time=-lead // 24) for lead in LEADS], pd.Index(LEADS, name="lead"))[:, :30]
    noise = xr.DataArray(rng.normal(0, 3, (30, 2, 4, 3)), dims=["time", "lead", "station", "member"])
    members = (noise + later.fillna(1)).clip(0).round(1).assign_coords(member=[1, 2, 3])
    return members, observed, later.transpose("time", "lead", "station")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(array, name):
    return array.to_dataframe(name).reset_index().sample(frac=1, random_state=0)


def wide(members, **more):
    return (
        members.assign_coords(member=["m1", "m2", "m3"]).to_dataset("member").assign(more).to_dataframe().reset_index()
    )


def as_grid(array):
    return array.set_index(station=["lat", "lon"]).unstack("station")


def one_table(members, observed, later):
    wide(members, rain=later).to_csv("a.csv", index=False)
    return "a.csv --members m?"


def glob_that_takes_in_the_observations(members, observed, later):
    wide(members, rain=later).to_parquet("a.parquet")
    return "a.parquet --members *"


def long_table(members, observed, later):
    rows(members.assign_coords(rain=later), "fc").to_csv("a.csv", index=False)
    return "a.csv --members fc"


def two_tables_and_lost_zeros(members, observed, later):
    wide(members).to_csv("a.csv", index=False)
    rows(observed, "RAIN").replace({"station": {"007": "7", "08": "8"}}).to_csv(
        "b.csv", index=False, sep=";", decimal=","
    )
    return "b.csv a.csv --members m?"


def valid_times_under_another_name(members, observed, later):
    table = wide(members)
    table.assign(time=table.time + pd.to_timedelta(table.lead, "h")).rename(columns={"time": "for"}).to_csv(
        "a.csv", index=False
    )
    rows(observed, "rain").rename(columns={"time": "for"}).to_csv("b.csv", index=False)
    return "a.csv b.csv --members m? --columns.valid_time for"


def codes_for_missing(members, observed, later):
    wide(members, rain=later.fillna(-1)).assign(m4=-999).to_csv("a.csv", index=False)
    return "a.csv --members m? --missing-values -1"


def one_netcdf(members, observed, later):
    xr.Dataset({"FC": members.rename(member="draw"), "rain": later.transpose()}).to_netcdf("a.nc")
    return "a.nc --members fc"


def one_netcdf_with_observations_by_valid_time(members, observed, later):
    xr.Dataset({"fc": members, "rain": observed}).to_netcdf("a.nc")
    return "a.nc --members fc"


def zarr_in_metres_and_a_netcdf_of_the_same_name(members, observed, later):
    step = members.assign_coords(lead=pd.to_timedelta(LEADS, "h")).rename(lead="step", member="number")
    (step / 1000).assign_attrs(units="m").drop_vars("station").to_dataset(name="rain").to_zarr("a.zarr", zarr_format=2)
    observed[::-1, ::-1].rename(station="point").drop_vars("point").assign_attrs(units="mm").to_dataset(
        name="rain"
    ).to_netcdf("b.nc")
    xr.open_zarr("a.zarr", chunks=None).rename(station="point").to_zarr("c.zarr", zarr_format=2)
    return "c.zarr b.nc --members rain"


def a_file_for_each_run_and_a_table(members, observed, later):
    for index, part in enumerate((members[:1].squeeze("time"), members[1:])):
        part.to_dataset(name="fc").to_netcdf(f"run{index}.nc")
    rows(observed, "rain").to_parquet("b.parquet")
    return "run*.nc b.parquet --members fc"


def a_file_for_each_member(members, observed, later):
    for index in range(3):
        members.isel(member=index).to_dataset(name="rain").to_netcdf(f"member{index}.nc")
    observed.to_dataset(name="rain").to_netcdf("b.nc")
    return "member*.nc --members rain --observed-files b.nc"


def grids_in_other_orders(members, observed, later):
    as_grid(members).to_dataset(name="fc").to_netcdf("a.nc")
    grid = as_grid(observed).isel(lat=[1, 0]).transpose("lon", "time", "lat")
    grid.assign_coords(lon=(grid.lon % 360).astype("f4")).rename(time="valid_time").to_dataset(name="rain").to_netcdf(
        "b.nc"
    )
    return "a.nc b.nc --members fc"


def grids_without_positions(members, observed, later):
    for array, name in ((members, "fc"), (observed.transpose(), "rain")):
        as_grid(array).rename(lat="y", lon="x").to_dataset(name=name).to_netcdf(f"{name}.nc")
    return "fc.nc rain.nc --members fc"


def valid_time_axis_with_a_reference_time(members, observed, later):
    for index in range(30):
        run = members[index].rename(time="forecast_reference_time", lead="forecast_period")
        valid = run.forecast_reference_time.values + np.array(LEADS, "m8[h]")
        run = run.assign_coords(time=("forecast_period", valid)).swap_dims(forecast_period="time")
        run.to_dataset(name="fc").to_netcdf(f"run{index}.nc")
    rows(observed, "rain").to_csv("b.csv", index=False)
    return "run*.nc b.csv --members fc"


def chances(members):
    return (members >= xr.DataArray([2, 8], {"threshold": [2.0, 8.0]})).mean("member")


def probability_columns(members, observed, later):
    columns = chances(members).assign_coords(threshold=["p2", "p8"]).to_dataset("threshold")
    columns.assign(rain=later).to_dataframe().to_csv("a.csv")
    return "a.csv --probability p2 p8"


def probability_rows(members, observed, later):
    rows(chances(members), "p").assign(tail=np.nan, operator=">=").to_csv("a.csv", index=False)
    rows(observed, "rain").to_csv("b.csv", index=False)
    return "a.csv b.csv --probability p"


def members_repeated_for_each_threshold(members, observed, later):
    pd.concat(wide(members, rain=later).assign(threshold=value) for value in (1, 2)).to_csv("a.csv", index=False)
    return "a.csv --members m?"


def percentages_along_a_threshold_axis(members, observed, later):
    xr.Dataset({"p": (100 * chances(members)).assign_attrs(units="%")[..., ::-1], "rain": later}).to_netcdf("a.nc")
    return "a.nc --probability p"


LAYOUTS = [
    *(one_table, glob_that_takes_in_the_observations, long_table, two_tables_and_lost_zeros, codes_for_missing),
    *(valid_times_under_another_name, one_netcdf, one_netcdf_with_observations_by_valid_time, grids_in_other_orders),
    *(zarr_in_metres_and_a_netcdf_of_the_same_name, a_file_for_each_run_and_a_table, a_file_for_each_member),
    *(grids_without_positions, valid_time_axis_with_a_reference_time),
    *(probability_columns, probability_rows, members_repeated_for_each_threshold, percentages_along_a_threshold_axis),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scores(truth, layout, capsys):
    members, _, later = truth
    flags = f"verify {layout(*truth)} --observed rain --thresholds 2 8 --out out/scores.csv --resamples 0"
    assert main(flags.split()) == 0, capsys.readouterr().err
    scores = pd.read_csv("out/scores.csv")
    for lead in LEADS:
        x, y = members.sel(lead=lead).values.reshape(-1, 3), later.sel(lead=lead).values.ravel()
        brier = select(scores, metric="brier", lead=lead, threshold=8).iloc[0]
        assert brier.cases == 119
        assert brier.value == pytest.approx(np.mean(((x >= 8).mean(1) - (y >= 8))[~np.isnan(y)] ** 2), rel=1e-9)
        if "--members" in flags:
            crps = np.nanmean(scoringrules.crps_ensemble(y, x, estimator="nrg"))
            assert select(scores, metric="crps", lead=lead).value.item() == pytest.approx(crps, rel=1e-9)


def test_it_says_what_matched_and_that_cutoffs_are_in_sample(truth, capsys):
    wide(truth[0]).to_csv("a.csv", index=False)
    rows(truth[1][:, :3], "rain").to_csv("b.csv", index=False)
    assert main(["verify", "a.csv", "b.csv", "--members", "m?", "--observed", "rain", "--thresholds", "5"]) == 0
    said = capsys.readouterr().out
    assert (
        "Matched 178 of the 240 forecasts in a.csv with an observation in b.csv. These stations have none: B." in said
    )
    assert "tuned on the scored sample" in said


def test_tuning_days_are_not_scored(truth):
    one_table(*truth)
    options = {"observed": "rain", "members": "m?", "thresholds": [5], "resamples": 0}
    result = exframe.verify("a.csv", tune_end="2021-03-15", end="2021-03-25", **options)
    assert set(result.scores.cases) == {40}
    # The last day's forecasts at 24 h are about a scored day, so they tune nothing.
    tuning = exframe.verify("a.csv", end="2021-03-14", **options).scores
    for metric in ("csi_cutoff", "pss_cutoff"):
        assert (
            select(result.scores, metric=metric, lead=24).value.item()
            == select(tuning, metric=metric, lead=24).value.item()
        )
    assert "scored sample" not in " ".join(result.notes) and not result.power_mean.in_sample


def test_models_in_separate_files_are_compared_on_shared_cases(truth):
    members, observed, _ = truth
    wide(members).to_csv("a.csv", index=False)
    rows(members[3:, :1, :, 0].drop_vars("member") + 9, "single").to_csv("b.csv", index=False)
    rows(observed, "rain").to_csv("c.csv", index=False)
    flags = "verify ?.csv --observed rain --members m? --members single --names ours theirs --thresholds 5"
    assert main([*flags.split(), "--out", "out/s.csv", "--by-station", "--area-weights"]) == 0
    row = select(pd.read_csv("out/s_differences.csv"), metric="crps").iloc[0]
    assert (row.model_a, row.model_b, row.lead, row.cases, row.better) == ("ours", "theirs", 24, 107, "ours")
    error = abs(members[3:, 0, :, 0] + 9 - truth[2][3:, 0]).weighted(np.cos(np.radians(members.lat))).mean()
    assert select(pd.read_csv("out/s.csv"), metric="crps", model="theirs").value.item() == pytest.approx(error.item())
    assert set(pd.read_csv("out/s_by_station.csv", dtype=str).station) == {"007", "08", "A", "B"}


def test_each_stations_own_threshold_comes_from_the_file(truth):
    members, observed, later = truth
    limit = observed.quantile(0.8, "time").drop_vars("quantile")
    chance = (members >= limit).mean("member")
    rows(chance.assign_coords(threshold=limit, tail=0.2), "p").to_csv("a.csv", index=False)
    observed.to_dataset(name="rain").to_netcdf("b.nc")
    result = exframe.verify(["a.csv", "b.nc"], observed="rain", probability="p")
    scores = result.scores
    assert f"tail 0.2 is from {limit.min():.4g} to {limit.max():.4g}" in " ".join(result.notes)
    expected = ((chance - (later >= limit)) ** 2).where(later.notnull()).mean(["time", "station"])
    assert select(scores, metric="brier", tail=0.2, threshold=None).value.tolist() == pytest.approx(expected.values)


@pytest.mark.parametrize("file", ["a.csv", "a.nc", "nameless.nc"])
def test_warning_levels_that_go_by_name(truth, file):
    members, observed, later = truth
    limit = xr.DataArray([[5.0, 2, 9], [5, 3, 8], [5, 5, 7], [5, 1, 6]], dims=["station", "event"])
    chance = (members >= limit).mean("member").assign_coords(threshold=limit, tail=("event", [np.nan] * 3))
    chance.to_dataset(name="p").to_netcdf("nameless.nc")
    chance = chance.assign_coords(event_name=("event", ["", "yellow", "red"]))
    chance.to_dataset(name="p").to_netcdf("a.nc")
    table = chance.to_dataframe("p").reset_index()
    table.assign(event=table.pop("event_name")).to_csv("a.csv", index=False)
    result = exframe.verify([file, observed.to_dataset(name="rain")], observed="rain", probability="p", resamples=0)
    expected = ((chance - (later >= limit)) ** 2).where(later.notnull()).mean(["time", "station"]).sel(lead=24)
    brier = select(result.scores, metric="brier", lead=24)
    assert brier.value.tolist() == pytest.approx(expected.values)
    assert brier.event.tolist()[1:] == (["level 2", "level 3"] if "nameless" in file else ["yellow", "red"])


def test_a_spike_in_the_observations_is_masked_and_reported_once(capsys):
    table = pd.DataFrame({"time": pd.date_range("2021", periods=48, freq="h"), "station": "A", "wind": 5.0, "fc": 6})
    table.loc[30, "wind"] = 1048
    table.to_csv("a.csv", index=False)
    assert main(["verify", "a.csv", "--members", "fc", "--observed", "wind", "--thresholds", "5"]) == 0
    said = "".join(capsys.readouterr())
    assert said.count("1048 at A on 2021-01-02 06:00") == 1 and "has a CRPS of 1.000" in said


def test_rows_need_no_labels_at_all():
    pd.DataFrame({"happened": [0, 1, 1, 0] * 5, "p": [0.1, 0.8, 0.4, 0.4] * 5}).to_csv("a.csv", index=False)
    xr.Dataset.from_dataframe(pd.read_csv("a.csv")).to_netcdf("a.nc")
    for file in ("a.csv", "a.nc"):
        auc = select(exframe.verify(file, observed="happened", probability="p", thresholds=[1]).scores, metric="auc")
        assert (auc.model.item(), auc.value.item(), auc.lead.isna().item(), auc.low.notna().item()) == (
            "forecast",
            0.875,
            True,
            True,
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("a.csv --members m? --observed rein --thresholds 5", "Did you mean 'rain'"),
        ("a.csv --members x* --observed rain --thresholds 5", "there is no 'x*' in a.csv"),
        ("a.csv --members m? --observed rain", "--thresholds is missing"),
        ("a.csv --members m? --probability m1 --observed rain --thresholds 5", "not allowed with"),
        ("a.csv --probability m1 --observed rain --thresholds 5", "between 0 and 1"),
        ("a.csv --probability m1 --observed rain --thresholds 5 6", "one probability for each threshold"),
        ("a.csv --members m? --observed rain --thresholds 5 --out a.csv", "write over the input"),
        ("a.csv --members m? --observed rain --thresholds 5 --start 2022-01-01", "run from 2021-03-01 to 2021-03-30"),
        ("a.csv --members m? --observed rain --thresholds 5 --end 1/2/21", "YYYY-MM-DD"),
        ("a.csv --members m? --observed rain --thresholds 5 --spaces cube", "--spaces has 'cube'"),
        ("a.csv --members m? --observed rain --thresholds 5 --reading.zone UTC", "no setting 'zone'"),
        ("a.csv late.csv --members m? --observed rain --thresholds 5", "give it as --observed-files"),
        ("a.csv --observed-files late.csv --members m? --observed rain --thresholds 5", "No forecast matches"),
        ("a.csv --observed-files undated.csv --members m? --observed rain --thresholds 5", "has no times"),
        ("late.csv --members rain --observed rain --thresholds 5", "both forecasts and observations"),
        ("p.csv a.csv --probability p --observed rain --thresholds 3", "no probability for 3, only for 2, 8"),
        ("p.csv a.csv --probability p --observed rain --strict", "Leave out --strict"),
        ("levels.nc a.csv --members fc --observed rain --thresholds 5", "--columns.member height"),
        ("levels.nc a.csv --members speed --observed rain --thresholds 5 --observed-files mm.nc", "does not convert"),
    ],
)
def test_mistakes_get_a_remedy(truth, flags, message, capsys):
    members, observed, _ = truth
    one_table(*truth)
    rows(observed.assign_coords(time=observed.time + np.timedelta64(99, "D")), "rain").to_csv("late.csv", index=False)
    rows(observed[0], "rain").drop(columns="time").to_csv("undated.csv", index=False)
    rows(chances(members), "p").assign(operator=">=").to_csv("p.csv", index=False)
    speed = members[..., 0].drop_vars("member").assign_attrs(units="m/s")
    xr.Dataset({"fc": members.rename(member="height"), "speed": speed}).to_netcdf("levels.nc")
    observed.assign_attrs(units="mm").to_dataset(name="rain").to_netcdf("mm.nc")
    assert main(["verify", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_it_imports_no_torch(truth):
    one_table(*truth)
    program = (
        "import sys, exframe.cli, exframe.report\n"
        "status = exframe.cli.main('verify a.csv --members m? --observed rain --thresholds 5'.split())\n"
        "sys.exit(status or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


def test_the_published_uwme_scores(real_data):
    members = ["avn/gfs", "cent", "cmcg", "eta", "gasp", "jma", "ngps", "tcwb", "ukmo"]
    options = {"thresholds": [0, 50, 100, 200], "strict": True, "start": "2002-12-11"}
    scores = exframe.verify(real_data / "uwme/prcp.csv", observed="observations", members=members, **options).scores
    assert select(scores, metric="crps").value.item() == pytest.approx(13.78853, abs=5e-6)
    published = [0.179320900, 0.092102740, 0.039034799, 0.010591972]
    assert select(scores, metric="brier").value.tolist() == pytest.approx(published, abs=5e-10)


def test_the_published_innsbruck_score(real_data):
    table = pd.read_csv(real_data / "rainibk/rainibk.csv")
    table[table.filter(like="rainfc").std(axis=1) > 0].to_csv("a.csv", index=False)
    options = {"thresholds": [30], "spaces": ["sqrt"], "start": "2005-01-01"}
    row = select(exframe.verify("a.csv", observed="rain", members="rainfc.*", **options).scores, metric="crps_sqrt")
    assert (row.cases.item(), row.value.item()) == (3153, pytest.approx(1.32103, abs=5e-6))


def test_a_real_grid_with_two_dimensional_positions(real_data):
    path = real_data / "stage4/ensemble_and_analysis.nc"
    row = select(exframe.verify(path, observed="analysis", members="forecast", thresholds=[30]).scores, metric="brier")
    with xr.open_dataset(path) as data:
        chance = (data.forecast >= 30).where(data.forecast.notnull()).mean("member")
        expected = ((chance - (data.analysis >= 30)) ** 2).where(data.analysis.notnull()).mean().item()
    assert (row.cases.item(), row.value.item()) == (15480, pytest.approx(expected))
