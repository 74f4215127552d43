"""Every network starts from a linear model, and falls back on it beyond the training range."""

import dataclasses

import lightning
import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from cubes import cube_description
from ensembles import whole
from sklearn.linear_model import LinearRegression
from synthetic import Synthetic

from exframe import DataModule, DistributionHead, Forecaster, Input, Samples, Target
from exframe.backbones import MLP, CubeSphereUNet, DeepSetGINE, StationHybrid
from exframe.data.split import PARTS
from exframe.datamodules import EnsembleTable, Stations
from exframe.heads import BCEHead, EnsembleHead, NormalHead, QuantileHead
from exframe.model.auto_head import auto_head

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAYS = pd.date_range("2020-01-01", periods=400)
TRAIN, TEST = slice(2, 200), slice(340, None)
SPLIT = {"train_end": str(DAYS[199].date()), "val_end": str(DAYS[239].date()), "test_start": str(DAYS[340].date())}
SETTINGS = {"thresholds": {"tail": [0.2]}, "split": SPLIT}


class GumbelHead(DistributionHead):
    outputs = 2

    def law(self, raw):
        return torch.distributions.Gumbel(raw[..., 0], torch.nn.functional.softplus(raw[..., 1]) + 1e-3)


def warming(sites):
    """Persistent weather on a trend. It rises by 20 in training, and by another 14 before the test."""
    rng = np.random.default_rng(0)
    weather = pd.DataFrame(rng.normal(size=(len(DAYS), sites))).ewm(alpha=0.2).mean().to_numpy() * 3
    return weather + 0.1 * np.arange(len(DAYS))[:, None]


def rows(values, **others):
    frame = pd.DataFrame({"time": DAYS.repeat(values.shape[1]), "station": np.tile(range(values.shape[1]), len(DAYS))})
    columns = {name: column.ravel() for name, column in {"temperature": values, **others}.items()}
    return frame.assign(lat=52 + 0.3 * frame["station"], lon=5.0, **columns)


def past(values):
    return np.stack([np.roll(values, 2, 0), np.roll(values, 1, 0)], -1)


def stations():
    values = warming(6)
    return Stations(rows(values), "temperature", leads=[24], batch_size=128, **SETTINGS), past(values), values


def ensembles():
    values, rng = warming(6), np.random.default_rng(1)
    members = 0.9 * (values + rng.normal(size=values.shape))[..., None] + rng.normal(size=(*values.shape, 3))
    frame = rows(values, **{f"fc_{n}": members[..., n] for n in range(3)})
    frame = frame.assign(time=frame["time"] - pd.Timedelta("24h"), lead=24)
    return EnsembleTable(frame, "temperature", "fc_*", batch_size=20, **SETTINGS), members, values


class Maps(Samples):
    def __init__(self, description, values, days):
        super().__init__(description, DAYS[days])
        self.fields, self.target = (torch.tensor(x[days, ..., None]).float() for x in (past(values) / 6, values))

    def cut(self, index):
        site = torch.arange(self.target.shape[1]).expand(len(index), -1)
        return {"fields": self.fields[index], "target": self.target[index], "site": site}


class Globe(DataModule):
    values = warming(24)

    def describe(self):
        own = {"inputs": {"fields": Input(("time", "channel"), (2, 1))}, "partition": self.split.fit(DAYS.to_numpy())}
        return dataclasses.replace(cube_description(2, leads=1), target=Target.of(self.values[TRAIN], "t", "K"), **own)

    def select(self, part):
        days = np.flatnonzero(self.description.partition.of(DAYS.to_numpy()) == PARTS.index(part))
        return Maps(self.description, self.values, days[days >= 2])


def globe():
    return Globe(batch_size=20, **SETTINGS), past(Globe.values), Globe.values


def trained(backbone, head, data, epochs=2, **settings):
    model = Forecaster(backbone, head, **settings).prepare(data, seed=0)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    lightning.Trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet).fit(model, data)
    return model.eval().requires_grad_(False)


def crps(model, data):
    batch = whole(data.samples("test"))
    return float(model(batch).crps(batch["target"]).nanmean())


def unet():
    return CubeSphereUNet([4], noise_channels=2)


@pytest.mark.parametrize(
    ("backbone", "source", "own"),
    [
        (MLP, stations, QuantileHead),
        (StationHybrid, stations, NormalHead),
        (DeepSetGINE, ensembles, NormalHead),
        (unet, globe, EnsembleHead),
    ],
)
def test_far_outside_the_training_range_every_backbone_is_near_a_linear_model(backbone, source, own):
    data, x, y = source()
    assert y[TEST].min() > y[TRAIN].max() + y[TRAIN].std()
    (x_train, y_train), (x_test, y_test) = ((x[at].reshape(-1, x.shape[2]), y[at].ravel()) for at in (TRAIN, TEST))
    line = LinearRegression().fit(x_train, y_train)
    linear = scoringrules.crps_normal(y_test, line.predict(x_test), np.std(y_train - line.predict(x_train))).mean()
    for head in (own, GumbelHead):
        model = trained(backbone(), head(), data)
        # As if the network had validated best, and had learned something that is wrong out there.
        model.simple.trained.fill_(1)
        model.head.projection.bias += 3
        assert crps(model, data) < 1.1 * linear


def test_without_the_start_that_fails():
    data = stations()[0]
    assert crps(trained(StationHybrid(), NormalHead(), data, start="none"), data) > 2


def test_a_network_that_validates_worse_than_its_start_is_not_kept():
    data = Synthetic()
    model = trained(MLP([8]), NormalHead(), data, learning_rate=3.0)
    assert not model.simple.trained
    # The noise has the deviations 1 and 2, and a normal law's expected CRPS is sigma / sqrt(pi).
    assert crps(model, data) == pytest.approx(1.5 / np.pi**0.5, rel=0.12)


def test_a_direct_head_starts_from_it_too():
    data = Synthetic()
    model, batch = trained(MLP([8]), BCEHead(), data, 1, learning_rate=0.0), whole(data.samples("test"))
    mean = 11 + batch["x"] @ torch.tensor([2.0, 1, 1])
    truth = 1 - torch.distributions.Normal(mean[..., None, None], torch.tensor([[1.0], [2]])).cdf(batch["threshold"])
    assert (model(batch).exceedance(batch["threshold"]) - truth).abs().mean() < 0.04


@pytest.mark.parametrize(
    ("name", "values", "resolution", "expected"),
    [
        ("rain", [0, 0, 3.5], 0.1, "CensoredLogisticHead"),
        ("wind_speed", [0, 2, 9], 1, "MRiceHead"),
        ("wind_speed", [0, 2.1234, 9], 0, "QuantileHead"),
        ("tmax", [-3, 12, 30], 0.1, "NormalHead"),
        ("wind_power", [0, 0.3, 1], 0, "QuantileHead"),
        ("discharge", [4, 30, 900], 0, "QuantileHead"),
    ],
)
def test_the_head_follows_from_the_variable(name, values, resolution, expected):
    assert auto_head(Target.of(np.array(values * 9, dtype=float), name, "", resolution))["class_path"] == expected
