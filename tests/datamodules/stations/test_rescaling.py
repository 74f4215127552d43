import numpy as np
import pytest
import torch
from lightning import Callback
from scipy import signal, stats
from station_tables import SPLIT, save, stations, table, unscaled, whole

import exframe
from exframe.datamodules import Stations
from exframe.errors import ExframeError
from exframe.events import edge, exceeds
from exframe.heads import MRiceHead
from exframe.model.checkpoint import Checkpoint


def rescaled(data, epoch=0, seed=0):
    """Every training sample, before and after, and the factors."""
    samples = data.samples("train")
    before = whole(samples)
    after = data.augment(whole(samples), seed, epoch)
    return before, after, (after["latest"] / before["latest"]).numpy()[:, 0]


def rescaling(frame, folder, **settings):
    data = stations(frame, folder, **settings)
    data.samples("train")
    return data._rescaling


def config(frame, folder, **settings):
    data = {"observations": str(save(frame, folder)), "target": "wind_speed", "split": SPLIT, **settings}
    return {
        "data": {"class_path": "Stations", "init_args": data},
        "model": {"head": "MRiceHead"},
        "trainer": {"max_epochs": 2},
    }


def persistent(steps, memory):
    """Wind whose autocorrelation is memory ** lead, at two stations of very different exposure."""
    frame = table(2, steps)
    shocks = np.random.default_rng(2).normal(size=(2, steps)) * np.sqrt(1 - memory**2)
    frame["wind_speed"] = (signal.lfilter([1], [1, -memory], shocks) + np.array([[6], [16]])).ravel().round(1)
    return frame


@pytest.mark.parametrize(("target", "moved"), [("wind_speed", ["gust", "wind_speed"]), ("rain", ["rain"])])
def test_a_rescaled_sample_is_that_of_a_table_with_larger_values(tmp_path, target, moved):
    frame = table().assign(gust=lambda rows: 1.4 * rows.wind_speed + rows.rain)
    frame.loc[::17, "wind_direction"] = np.nan
    data = stations(frame, tmp_path, target=target, rescale=0.2)
    before, after, _ = rescaled(data)
    assert data._rescaling.variables == moved
    case = int(np.flatnonzero(before["latest"][:, 0] > 0)[20])
    factor = float(after["latest"][case] / before["latest"][case])
    assert abs(factor - 1) > 0.01

    larger = stations(frame.assign(**{name: frame[name] * factor for name in moved}), tmp_path, target=target)
    larger.description = data.description
    expected = whole(larger.samples("train"))
    for key in ("history", "neighbours", "context", "offsets"):
        torch.testing.assert_close(after[key][case], expected[key][case], equal_nan=True, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(before, whole(data.samples("train")), equal_nan=True, rtol=0, atol=0)


def test_factors_are_lognormal_and_depend_on_the_sample_seed_and_epoch_alone(tmp_path):
    data = stations(table().query("wind_speed > 0"), tmp_path, rescale=0.1)
    factors = rescaled(data)[2]
    assert stats.kstest(np.log(factors), stats.norm(scale=0.1).cdf).pvalue > 0.01
    for other in (rescaled(data, epoch=1), rescaled(data, seed=1)):
        assert abs(np.corrcoef(factors, other[2])[0, 1]) < 0.1
    samples = data.samples("train")
    few = np.array([3, 40, 41])
    part = data.augment(samples[few], 0, 0)
    np.testing.assert_allclose((part["latest"] / samples[few]["latest"])[:, 0], factors[few])


def test_the_factor_on_a_target_fades_as_its_memory_does(tmp_path):
    frame, leads = persistent(20_000, 0.9), np.array([1, 6, 12, 96])
    frame.loc[100, "wind_speed"] = 90
    data = stations(frame, tmp_path, leads=leads.tolist(), split=None)
    before, after, factors = rescaled(data)
    known = before["target"].isfinite().all(-1)[:, 0].numpy() & (np.abs(np.log(factors)) > 0.05)
    grown = ((after["target"] + after["rounding"]) / before["target"])[known, 0].numpy()
    powers = np.log(grown) / np.log(factors[known, None])
    np.testing.assert_allclose(powers, np.tile(np.minimum(1, 1.5 * 0.9**leads), (len(powers), 1)), atol=0.06)
    assert after["target"].isnan().equal(before["target"].isnan())
    assert after["rounding"].isfinite().all()


@pytest.mark.parametrize(("steps", "spread"), [(2000, 0.2), (50_093, 0.1)])
def test_the_spread_falls_with_the_root_of_the_years(tmp_path, steps, spread):
    # 70 % of 50,093 hours are four years.
    assert rescaling(persistent(steps, 0.9), tmp_path, split=None).spread == pytest.approx(spread, rel=0.01)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("step", [1.0, 1852 / 1609.344])
def test_a_direct_head_gets_the_events_that_a_law_is_read_at(tmp_path, strict, step):
    frame = table()
    frame["wind_speed"] = (frame.wind_speed.round() * step).round(5)
    data = stations(frame, tmp_path, thresholds={"values": [7.3], "tail": [0.3, 0.05], "strict": strict})
    _, after, _ = rescaled(data)
    target, known = data.description.target, after["target"].isfinite()
    edges = edge(after["threshold"].double(), strict, target.resolution, target.origin)
    latent = (after["target"] + after["rounding"])[..., None]
    labels = exceeds(after["target"][..., None], after["threshold"], strict)
    assert 0.1 < labels[known].float().mean() < 0.5
    assert labels[known].equal((latent > edges)[known])


def test_a_law_is_fitted_to_the_value_before_its_second_rounding(tmp_path):
    data = stations(table().round({"wind_speed": 0}), tmp_path)
    _, after, _ = rescaled(data)
    head, features = MRiceHead(), torch.zeros(len(after["index"]), 1, 1)
    head.build(1, data.description)
    rounded = {key: values for key, values in after.items() if key != "rounding"}
    exact = head.loss(features, rounded | {"target": after["target"] + after["rounding"]})
    assert head.loss(features, after) == exact != head.loss(features, rounded)


@pytest.mark.parametrize(
    ("names", "settings", "moved"),
    [
        ({}, {}, ["gust", "wind_speed"]),
        ({"gust": "peak"}, {"target": "peak", "kinds": {"peak": "speed"}}, ["peak", "wind_speed"]),
        ({"gust": "power"}, {"target": "power"}, None),
        ({"wind_speed": "ff", "gust": "x"}, {"target": "ff", "inputs": ["ff", "rain"]}, ["ff"]),
        ({}, {"inputs": ["gust"]}, ["gust"]),
        ({}, {"inputs": ["rain", "temperature"]}, None),
        ({}, {"target": "rain"}, None),
        ({}, {"target": "kelvin"}, None),
        ({"kelvin": "wind_chill"}, {"target": "wind_chill"}, None),
        ({}, {"rescale": 0}, None),
    ],
)
def test_auto_rescales_wind_alone(tmp_path, names, settings, moved):
    frame = table().assign(gust=lambda rows: 1.4 * rows.wind_speed, kelvin=lambda rows: rows.temperature + 273)
    found = rescaling(frame.rename(columns=names), tmp_path, **settings)
    assert (found and found.variables) == moved


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"rescale": value}, "Give auto, 0 for none") for value in (-0.1, 2, "on", True, float("nan"))),
        ({"rescale": 0.1, "target": "frost"}, "'frost' has negative values"),
        ({"rescale": 0.1, "inputs": ["rain"]}, "no input rises and falls with 'wind_speed'"),
    ],
)
def test_a_spread_that_cannot_work_is_refused(tmp_path, settings, message):
    with pytest.raises(ExframeError, match=message):
        rescaling(table().assign(frost=lambda rows: rows.temperature - 10), tmp_path, **settings)


class Watch(Callback):
    seen = []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.seen.append(("train", trainer.current_epoch, batch))

    def on_validation_batch_start(self, trainer, model, batch, index):
        self.seen.append(("val", trainer.current_epoch, batch))


@pytest.mark.parametrize("workers", [0, 2])
def test_fit_rescales_training_anew_in_each_epoch_and_validation_never(tmp_path, workers):
    settings = config(table(), tmp_path, batch_size=5000, num_workers=workers)
    Watch.seen.clear()
    exframe.fit(settings, tmp_path / "run", overrides={"trainer.callbacks": [{"class_path": f"{__name__}.Watch"}]})
    data = Stations(**settings["data"]["init_args"])
    assert [(part, epoch) for part, epoch, _ in Watch.seen] == [("train", 0), ("val", 0), ("train", 1), ("val", 1)]
    for part, epoch, batch in Watch.seen:
        expected = rescaled(data, epoch)[1] if part == "train" else whole(data.samples("val"))
        torch.testing.assert_close(batch, expected, equal_nan=True)
    now = unscaled(data, Watch.seen[0][2]["history"][:, 0, -1], "wind_speed")
    torch.testing.assert_close(now, Watch.seen[0][2]["latest"][:, 0], rtol=1e-4, atol=1e-4)
    assert any("random factor of spread 0.2" in note for note in data.notes())


@pytest.mark.parametrize("workers", [0, 2])
def test_a_resumed_run_repeats_an_unbroken_one(tmp_path, workers):
    settings = config(table(), tmp_path)
    unbroken = exframe.fit(settings, tmp_path / "unbroken")
    exframe.fit(settings, tmp_path / "broken", overrides={"trainer.max_epochs": 1, "data.num_workers": workers})
    resumed = exframe.fit(settings, tmp_path / "broken", overrides={"data.num_workers": workers}, resume=True)
    weights = (Checkpoint.load(run).model.state_dict() for run in (unbroken, resumed))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
