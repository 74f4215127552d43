import numpy as np
import pandas as pd
import pytest
import torch
from ensembles import ensemble_frame
from station_tables import table

import exframe
from exframe import ExframeError, Forecaster
from exframe.cli import main
from exframe.datamodules import Stations
from exframe.model.checkpoint import Checkpoint

STILL = {"model.learning_rate": 0, "trainer.max_epochs": 1}


def stations():
    settings = {"target": "wind_speed", "leads": [1], "neighbours": 1, "batch_size": 64, "thresholds": {"tail": [0.2]}}
    return "Stations", "observations", table(4, steps=240), settings


def ensembles():
    settings = {"target": "rain", "members": "fc_*", "thresholds": {"tail": [0.2]}, "batch_size": 8}
    return "EnsembleTable", "table", ensemble_frame(), settings


@pytest.fixture(scope="module", params=[stations, ensembles])
def trained(request, tmp_path_factory):
    """A run on the last three of four stations, the setting that names its data, and all the data."""
    name, key, frame, settings = request.param()
    others = frame[frame["station"] != frame["station"].iloc[0]]
    config = {"data": {"class_path": name, "init_args": {key: others, **settings}}, "trainer.max_epochs": 2}
    return exframe.fit(config, tmp_path_factory.mktemp("trained") / "run"), f"data.{key}", frame


def test_a_learning_rate_of_0_gives_the_runs_validation_loss(trained, tmp_path):
    flags = [f"--{key}={value}" for key, value in STILL.items()]
    assert main(["fit", "--from", str(trained[0]), "--out", str(tmp_path), *flags]) == 0
    loss = Checkpoint.load(trained[0]).validation["val_loss"]
    assert pd.read_csv(tmp_path / "log.csv")["val_loss"].item() == pytest.approx(loss, rel=1e-6)


def test_on_other_stations_the_known_ones_keep_their_weights_thresholds_and_forecasts(trained, tmp_path):
    run, key, frame = trained
    new, *_, dropped = frame["station"].unique()
    exframe.fit(out=tmp_path, start_from=run, overrides={key: frame[frame["station"] != dropped], **STILL})
    before, after = map(Forecaster.load_from_checkpoint, (run, tmp_path))
    assert after.description.sites.names == (*before.description.sites.names, new)
    for name, old in before.backbone.state_dict().items():
        assert torch.equal(after.backbone.state_dict()[name][tuple(map(slice, old.shape))], old), name
    known = frame[frame["station"] != new]
    first, second = (exframe.predict(one, known)["probability"] for one in (run, tmp_path))
    assert abs(first - second).max() < 1e-3
    assert exframe.predict(tmp_path, frame)["probability"].sel(station=new).notnull().any()


def test_another_head_learns_on_a_frozen_backbone(run, tmp_path):
    exframe.fit(out=tmp_path, start_from=run, overrides={"model.head": "BCEHead", "model.freeze_backbone": True})
    before, after = Checkpoint.load(run), Checkpoint.load(tmp_path)
    torch.testing.assert_close(after.model.backbone.state_dict(), before.model.backbone.state_dict(), rtol=0, atol=0)
    assert type(after.model.head).__name__ == "BCEHead"
    assert after.validation["val_bss"] > 0.2


def test_newer_data_is_scaled_as_the_run_was(run, tmp_path):
    exframe.fit(out=tmp_path, start_from=run, overrides={"data.shift": 2, "data.days": 90})
    before, after = (Checkpoint.load(one).model for one in (run, tmp_path))
    assert after.head.scaling == before.head.scaling
    assert after.description.partition.of(pd.to_datetime(["2020-02-25"]).to_numpy()) == 0


def test_windier_data_is_rescaled_in_the_scaling_of_the_run():
    frame = table(2, steps=240)
    earlier = Stations(frame, "wind_speed").description
    data = Stations(frame.assign(wind_speed=2 * frame["wind_speed"] + 3), "wind_speed", rescale=0.2)
    data.continue_from(earlier)
    before = next(data.samples("train").batches(50))
    after = data.augment(next(data.samples("train").batches(50)), 0, 0)
    channel = earlier.inputs["history"].channels.index("wind_speed")
    speeds, scaled = (torch.cat([one[key] for one in (before, after)]) for key in ("latest", "history"))
    assert not torch.equal(before["latest"], after["latest"])
    assert np.corrcoef(speeds[:, 0], scaled[:, 0, -1, channel])[0, 1] == pytest.approx(1, abs=1e-6)


def test_what_the_weights_cannot_serve_is_refused(run, tmp_path):
    with pytest.raises(ExframeError, match="MLP cannot take on the trained weights"):
        exframe.fit(out=tmp_path, start_from=run, overrides={"model.backbone.hidden": [5]})
