"""What each rank runs in the tests of several processes: `python two_ranks.py FOLDER`."""

import json
import sys
from pathlib import Path

import synthetic
import torch
from lightning import Callback

import exframe
from exframe import distributed
from exframe.workflows import score as scoring


class Witness(Callback):
    """Records the samples and the noise seeds of this rank's first epoch."""

    seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.current_epoch == 0:
            seeds = module.features(batch)[1]["seed"].tolist()
            self.seen.append(
                {"index": batch["index"].tolist(), "seeds": seeds, "targets": int(batch["target"].isfinite().sum())}
            )


def same_global_batch(ranks):
    """An odd number of training samples leaves one for the last step, and nine in ten targets are missing."""
    config = synthetic.config("EnsembleHead", missing=0.9, batch_size=2 // ranks, days=21)
    return [config, {"model.backbone.dropout": 0.0, "model.learning_rate": 0.003}]


def score_and_forecast(run, inputs, out):
    exframe.test(run, out)
    exframe.predict(run, inputs, out / "forecast.csv")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    scoring.write_report = lambda *args, **options: None
    torch.set_num_threads(1)
    exframe.fit([*same_global_batch(2), {"trainer.callbacks": ["__main__.Witness"]}], folder / "two")
    (folder / f"seen-{distributed.rank()}.json").write_text(json.dumps(Witness.seen))
    for name, (config, inputs) in json.loads((folder / "jobs.json").read_text()).items():
        score_and_forecast(
            exframe.fit([config, {"trainer": {"max_epochs": 1, "limit_train_batches": 3}}], folder / name),
            inputs,
            folder / name / "two",
        )
