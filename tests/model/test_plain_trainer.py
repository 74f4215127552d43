"""A Forecaster under a plain Trainer, with Lightning's own callbacks and tools."""

import copy
import math
from pathlib import Path

import lightning
import pandas as pd
import pytest
import synthetic
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from manual import examples
from station_tables import table

import exframe
from exframe import ExframeError, Forecaster
from exframe.backbones import MLP
from exframe.heads import BCEHead, NormalHead
from exframe.model.checkpoint import Checkpoint
from exframe.workflows import score as scoring

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)


def small(**settings):
    plain = {"learning_rate": 0.03, "start": "none", "schedule": "constant", "averaging": 0, "patience": None}
    return Forecaster(MLP([8]), NormalHead(), **plain | settings)


def trainer_with(*own, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "max_epochs": 3}
    return lightning.Trainer(callbacks=list(own), accelerator="cpu", **quiet | options)


def first_layer(model):
    return model.backbone.layers[0].weight.detach().clone()


def validation_loss(model):
    with torch.no_grad():
        return model.eval().head.loss(*model.features(next(synthetic.Synthetic().samples("val").batches(999)))).item()


class Steps(lightning.Callback):
    """Notes each step's learning rate, samples and weights, and each validation's loss."""

    def __init__(self):
        self.rates, self.samples, self.weights, self.losses = [], [], [], []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.samples.append(batch["index"].tolist())

    def on_train_batch_end(self, trainer, model, *_):
        self.weights.append(first_layer(model))

    def on_validation_end(self, trainer, model):
        self.losses += [] if trainer.sanity_checking else [trainer.callback_metrics["val_loss"].item()]


class OwnAverage(lightning.Callback):
    """Validates half the weights' way from the start, by swapping as hand-written callbacks do."""

    def on_train_start(self, trainer, model):
        self.start = [weight.detach().clone() for weight in model.parameters()]

    def on_validation_start(self, trainer, model):
        self.held = copy.deepcopy(model.state_dict())
        for weight, start in zip(model.parameters(), getattr(self, "start", []), strict=False):
            weight.data.lerp_(start, 0.5)

    def on_validation_end(self, trainer, model):
        model.load_state_dict(self.held)


def test_the_manuals_example_gives_the_scores_and_forecasts_of_the_commands(monkeypatch):
    monkeypatch.setattr(scoring, "write_report", lambda *args, **options: None)
    frame = table(3, steps=400)
    exec(examples("lightning.md", "python")[0], names := {"frame": frame})
    data = {"class_path": "Stations", "init_args": {"observations": frame, "target": "wind_speed"}}
    model = {"backbone": "StationHybrid", "head": "MRiceHead"}
    run = exframe.fit({"data": data, "model": model, "trainer": {"max_epochs": 5}, "scoring.resamples": 0}, "run")
    rows = exframe.test(run).scores.query("lead == 2").set_index(["metric", "tail"])["value"]
    (logged,) = names["scores"]
    assert logged["test_brier/tail 0.05/2 h"] == pytest.approx(rows["brier", 0.05], rel=1e-5)
    assert logged["test_crps/2 h"] == pytest.approx(rows["crps"].item(), rel=1e-5)
    torch.testing.assert_close(names["model"].state_dict(), Forecaster.load_from_checkpoint(run).state_dict())
    assert names["model"].hparams["head"]["class_path"] == "MRiceHead"


def test_lightnings_checkpoint_holds_the_best_model_and_forecasts_alone():
    model, data = small(averaging=0.5, learning_rate=0.3), synthetic.Synthetic()
    (trainer := trainer_with(steps := Steps(), max_epochs=6)).fit(model, data)
    path = trainer.checkpoint_callback.best_model_path
    loaded = Forecaster.load_from_checkpoint(path)
    assert loaded.hparams["learning_rate"] == 0.3
    assert [validation_loss(one) for one in (model, loaded)] == pytest.approx([min(steps.losses)] * 2, rel=1e-5)
    assert trainer.validate(model, data, verbose=False)[0]["val_loss"] == pytest.approx(min(steps.losses), rel=1e-5)
    batch = next(data.samples("test").batches(999))
    expected = model(batch).exceedance(batch["threshold"]).float()
    torch.testing.assert_close(
        torch.cat([one["probability"] for one in trainer.predict(small(), data, ckpt_path=path)]), expected
    )
    issued = exframe.predict(path, synthetic.write_inputs(Path("latest.csv")))
    batch = next(data.read(["latest.csv"]).batches(1))
    assert issued["probability"].values[0, 0] == pytest.approx(
        model(batch).exceedance(batch["threshold"])[0, 0].numpy()
    )


def test_a_loaded_model_brings_its_own_scaling_and_thresholds_to_other_data():
    trainer_with(max_epochs=1).fit(model := small(), data := synthetic.Synthetic())
    trainer_with().test(model, warmer := synthetic.Synthetic(shift=3), verbose=False)
    assert (warmer.description.events.values == data.description.events.values).all()
    with pytest.raises(ExframeError, match="data.thresholds is fixed"):
        trainer_with().test(model, synthetic.Synthetic(thresholds={"values": [9]}))


def test_patience_and_averaging_work_under_a_plain_trainer():
    trainer_with(steps := Steps(), max_epochs=60).fit(small(patience=2, learning_rate=0.3), synthetic.Synthetic())
    assert len(steps.losses) == steps.losses.index(min(steps.losses)) + 3 < 60
    trainer_with(steps := Steps(), max_epochs=1).fit(model := small(averaging=1.0), synthetic.Synthetic())
    torch.testing.assert_close(first_layer(model), torch.stack(steps.weights).mean(0))


@pytest.mark.parametrize("average", [OwnAverage, lambda: callbacks.EMAWeightAveraging(decay=0.8)])
def test_under_a_users_average_the_saved_weights_are_the_validated_ones(average):
    saver = callbacks.ModelCheckpoint("own", monitor="val_loss", save_weights_only=True)
    run = exframe.fit(synthetic.config(epochs=3), "run", overrides={"trainer.callbacks": [average(), saver]})
    for path in (run, saver.best_model_path):
        best = pd.read_csv(run / "log.csv")["val_loss"].min()
        assert validation_loss(Forecaster.load_from_checkpoint(path)) == pytest.approx(best, rel=1e-5)


def test_stochastic_weight_averaging_gives_the_kept_weights():
    own = [callbacks.StochasticWeightAveraging(0.03, swa_epoch_start=3), steps := Steps()]
    best = Checkpoint.load(exframe.fit(synthetic.config(epochs=5), "run", overrides={"trainer.callbacks": own}))
    torch.testing.assert_close(first_layer(best.model), torch.stack(steps.weights[13:28:7]).mean(0))
    assert validation_loss(best.model) == pytest.approx(best.validation["val_loss"], rel=1e-5)


def test_backbone_finetuning_holds_the_backbone_until_its_epoch():
    own = callbacks.BackboneFinetuning(unfreeze_backbone_at_epoch=1)
    trainer_with(own, steps := Steps(), max_epochs=2).fit(small(schedule="cosine"), synthetic.Synthetic())
    assert [torch.equal(steps.weights[0], weights) for weights in steps.weights] == [True] * 7 + [False] * 7


def test_overfit_batches_repeats_the_same_batches():
    trainer_with(steps := Steps(), overfit_batches=2).fit(small(), synthetic.Synthetic())
    assert steps.samples == steps.samples[:2] * 3
    assert len(set(steps.samples[0] + steps.samples[1])) == 128


def test_fast_dev_run_takes_one_step():
    trainer_with(steps := Steps(), fast_dev_run=True).fit(small(), synthetic.Synthetic())
    assert (len(steps.rates), len(steps.losses)) == (1, 1)


def test_the_tuner_sets_the_rate_and_the_batch_size_that_training_then_uses():
    model, data, trainer = small(), synthetic.Synthetic(), trainer_with(steps := Steps(), max_epochs=4)
    rate = Tuner(trainer).lr_find(model, datamodule=data, num_training=25, max_lr=100).suggestion()
    size = Tuner(trainer).scale_batch_size(model, datamodule=data, init_val=64, max_trials=2)
    trainer.fit(model, data)
    assert (steps.rates[0], len(steps.samples[0])) == (rate, size)
    assert rate != 0.03


def test_a_compiled_model_trains_to_the_same_weights():
    models = small(), small()
    for model in (models[0], torch.compile(models[1], backend="eager")):
        trainer_with(max_epochs=1, limit_train_batches=3, limit_val_batches=0).fit(model, synthetic.Synthetic())
    torch.testing.assert_close(*map(first_layer, models))


def test_the_cosine_schedule_steps_by_batch():
    trainer_with(steps := Steps()).fit(small(schedule="cosine"), synthetic.Synthetic())
    assert steps.rates == pytest.approx([0.03 * math.cos(math.pi * step / 42) ** 2 for step in range(21)])


def test_torchs_one_cycle_steps_by_batch_over_the_whole_run():
    own = {"lr_scheduler": {"class_path": "OneCycleLR", "init_args": {"max_lr": 0.1}}}
    exframe.fit([synthetic.config(epochs=3), own], "run", overrides={"trainer.callbacks": [steps := Steps()]})
    optimizer = torch.optim.AdamW([torch.zeros(1)])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=21)
    for rate in steps.rates[:-1]:
        assert rate == schedule.get_last_lr()[0]
        schedule.step()
    assert len(steps.rates) == 21


def test_the_models_learning_rate_reaches_a_configs_optimizer_or_is_refused():
    own = {"optimizer": {"class_path": "SGD", "init_args": {"lr": 0.1}}}
    overrides = {"model.learning_rate": 0.002, "trainer.callbacks": [steps := Steps()]}
    exframe.fit([synthetic.config(epochs=1), own], "run", overrides=overrides)
    assert set(steps.rates) == {0.002}
    with pytest.raises(ExframeError, match="model.learning_rate is 0.03, but optimizer.lr is 0.1"):
        exframe.fit(synthetic.config() | own, "other")


@pytest.mark.parametrize("start", ["none", "linear"])
def test_trained_parts_keep_their_weights(start):
    trainer_with().fit(trained := small(start=start), synthetic.Synthetic())
    loss, layer = validation_loss(trained), first_layer(trained)
    given = {"model.backbone": trained.backbone, "model.head": trained.head, "model.learning_rate": 0}
    run = exframe.fit({"data": synthetic.config()["data"], "trainer.max_epochs": 1}, "run", overrides=given)
    assert Checkpoint.load(run).validation["val_loss"] == pytest.approx(loss, rel=1e-5)
    trainer_with(max_epochs=1).fit(other := Forecaster(trained.backbone, BCEHead(), 0), synthetic.Synthetic())
    assert torch.equal(first_layer(other), layer)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_precision_that_would_round_the_events_is_refused(precision):
    with pytest.raises(ExframeError, match="change the events.*16-mixed"):
        trainer_with(precision=precision).fit(small(), synthetic.Synthetic())
