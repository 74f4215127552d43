"""Every backbone and head, through fit, test and predict on a stand-in for a GPU."""

import json
import traceback

import lightning
import pandas as pd
import pytest
import stand_in
import synthetic
import torch
from check_devices import examples
from ranks import on_ranks

import exframe
from exframe import plugins
from exframe.workflows import score as scoring

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
SHORT = {"trainer": {"max_epochs": 1, "limit_train_batches": 2, "deterministic": True}, "scoring.resamples": 0}
NAMES = ["station", "graph", "grid", *plugins.registered("head")]


class Waits(lightning.Callback):
    """Those of the latest step. The first may copy constants to the device."""

    def on_train_batch_start(self, trainer, model, *_):
        assert model.device.type == stand_in.KIND
        stand_in.waits.clear()

    def on_train_batch_end(self, *_):
        self.found = list(stand_in.waits)


def attempt(config, inputs, run):
    exframe.fit([config, SHORT], run, overrides={**stand_in.hardware(), "trainer.callbacks": [waits := Waits()]})
    exframe.test(run, overrides=stand_in.hardware())
    exframe.predict(run, inputs, run / "forecast.csv", overrides=stand_in.hardware())
    return waits.found


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand-in")
    jobs, inputs = examples(folder), str(synthetic.write_inputs(folder / "inputs.csv"))
    jobs |= {
        head: (synthetic.config(head, days=8, batch_size=16, shift=3), inputs) for head in plugins.registered("head")
    }

    def work():
        scoring.write_report = lambda *args, **options: None
        found = {}
        with stand_in.installed():
            remote = torch.ones(2, device=stand_in.KIND)
            with pytest.raises(RuntimeError, match="left on the CPU"):
                remote + torch.ones(2)
            assert (remote[remote > 0].sum().item(), len(stand_in.waits)) == (2, 2)
            for name, job in jobs.items():
                try:
                    found[name] = attempt(*job, folder / name)
                except Exception:
                    found[name] = traceback.format_exc()
        (folder / "found.json").write_text(json.dumps(found))

    assert on_ranks(work, lambda rank: {}, count=1) == [0]
    return folder, jobs, json.loads((folder / "found.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_left_behind_no_step_waits_and_the_forecasts_are_the_cpus(outcome, name):
    folder, jobs, found = outcome
    assert not found[name], found[name]
    exframe.predict(folder / name, jobs[name][1], folder / "here.csv")
    here, there = pd.read_csv(folder / "here.csv"), pd.read_csv(folder / name / "forecast.csv")
    pd.testing.assert_frame_equal(here, there, rtol=1e-4, atol=1e-5)


def test_the_examples_hold_every_backbone(outcome):
    named = [config["model"]["backbone"] for config, _ in outcome[1].values()]
    assert {one if isinstance(one, str) else one["class_path"] for one in named} == set(plugins.registered("backbone"))
