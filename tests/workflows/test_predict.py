import shutil

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from scipy import stats

import exframe
from exframe import ExframeError
from exframe.cli import main
from exframe.model.checkpoint import Checkpoint


@pytest.fixture
def inputs(tmp_path):
    return synthetic.write_inputs(tmp_path / "new.csv")


@pytest.fixture(scope="module")
def direct(tmp_path_factory):
    return exframe.fit(synthetic.config("BCEHead"), tmp_path_factory.mktemp("direct"))


def test_a_copied_checkpoint_writes_the_same_forecasts_as_csv_and_netcdf(run, inputs, tmp_path, monkeypatch):
    alone = shutil.copy(run / "model.ckpt", tmp_path / "alone.ckpt")
    monkeypatch.delattr(synthetic.Synthetic, "table")
    for name in ("f.csv", "f.nc"):
        command = ["predict", str(alone), "--input", str(inputs), "--out", str(tmp_path / name), "--quantiles", "0.9"]
        assert main(command) == 0
    rows = pd.read_csv(tmp_path / "f.csv", dtype={"station": str}, parse_dates=["time"])
    assert list(rows)[:7] == ["time", "station", "lead", "threshold", "tail", "probability", "warning"]
    assert len(rows) == 3 * 2 * 2
    with xr.open_dataset(tmp_path / "f.nc", decode_timedelta=False) as grid:
        assert grid.attrs["operator"] == ">="
        for row in rows.itertuples():
            cell = grid.sel(time=row.time, station=row.station, lead=row.lead).isel(event=int(row.tail == 0.2))
            assert cell["probability"].item() == pytest.approx(row.probability, rel=1e-6)
            assert cell["threshold"].item() == pytest.approx(row.threshold)
            assert row.warning == cell["warning"].item() == (cell["probability"] >= cell["cutoff"]).item()
    assert set(rows["warning"]) == {0, 1}


def test_other_thresholds_and_quantiles_come_from_one_law(run, inputs):
    found = exframe.predict(run, inputs, thresholds=[9, 14], quantiles=[0.5, stats.norm.cdf(1)], score="pss")
    case = found.isel(time=0, station=0, lead=0)
    median, above = case["quantile"].values
    np.testing.assert_allclose(case["probability"], stats.norm.sf([9, 14], median, above - median), rtol=1e-3)
    assert np.isnan(case["warning"][0])
    assert case["cutoff"][1] == Checkpoint.load(run).tuned["cutoffs"]["pss"][0, 0]


def test_the_direct_head_answers_only_for_its_own_thresholds(direct, inputs):
    chosen = exframe.predict(direct, inputs, thresholds=[14])
    xr.testing.assert_equal(chosen["probability"], exframe.predict(direct, inputs)["probability"].isel(event=[0]))
    with pytest.raises(ExframeError, match="trained for: >= 14, tail 0.2"):
        exframe.predict(direct, inputs, thresholds=[15])
    with pytest.raises(ExframeError, match="no quantiles"):
        exframe.predict(direct, inputs, quantiles=[0.5])


def test_several_runs_are_averaged(run, direct, inputs):
    alone = [exframe.predict(one, inputs)["probability"] for one in (run, direct)]
    xr.testing.assert_allclose(exframe.predict([run, direct], inputs)["probability"], sum(alone) / 2)


def test_an_event_without_a_cutoff_has_no_warning_and_says_so(run, inputs, tmp_path, caplog):
    best = Checkpoint.load(run)
    best.tuned["cutoffs"]["f2"][:, 1] = np.nan
    best.save(tmp_path / "model.ckpt")
    assert exframe.predict(tmp_path, inputs)["warning"].count(["time", "station", "lead"]).values.tolist() == [6, 0]
    assert "empty for tail 0.2" in caplog.text


def test_an_input_is_never_overwritten(run, inputs):
    with pytest.raises(ExframeError, match="one of the inputs"):
        exframe.predict(run, inputs, inputs)


@pytest.mark.parametrize("key", ["model.learning_rate", "data.thresholds.values", "trainer.max_epochs"])
def test_a_flag_that_would_change_nothing_is_refused(run, inputs, key):
    with pytest.raises(ExframeError, match="Remove"):
        exframe.predict(run, inputs, overrides={key: 3})
