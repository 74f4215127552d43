import json

import numpy as np
import onnxruntime
import pytest
import synthetic
import torch
from manual import examples
from station_tables import table

import exframe
from exframe import ExframeError, Forecaster
from exframe.cli import main
from exframe.datamodules import Stations
from exframe.heads import NormalHead
from exframe.model import onnx_program
from exframe.workflows.export import export


class Gamma(NormalHead):
    def forecast(self, features, batch):
        forecast = super().forecast(features, batch)
        forecast.exceedance = lambda threshold: torch.special.gammaincc(forecast.mean()[..., None].abs(), threshold)
        return forecast


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_onnx_runtime_gives_the_probabilities_of_predict():
    frame = table(3, steps=240)
    frame.groupby("station").tail(9).to_csv("latest.csv", index=False)
    data = Stations(frame, "wind_speed", leads=[1, 2])
    run = exframe.fit({"data": data, "model.head": "MRiceHead", "model.start": "none", "trainer.max_epochs": 1}, "run")
    assert main(["export", "run", "--out", "wind.onnx"]) == 0
    exec(examples("lightning.md", "python")[1], names := {"data": data, "model": Forecaster.load_from_checkpoint(run)})
    expected = exframe.predict(run, "latest.csv")["probability"].transpose("time", "station", "lead", "event")
    np.testing.assert_allclose(names["probability"].reshape(expected.shape), expected, rtol=0, atol=1e-5)
    facts = json.loads(names["session"].get_modelmeta().custom_metadata_map["exframe"])
    assert (facts["leads"], facts["events"]) == ([1, 2], ["tail 0.05", "tail 0.01"])


def test_the_direct_head_runs_in_torch_and_in_onnx_runtime(tmp_path):
    run = exframe.fit([synthetic.config("BCEHead", epochs=1), {"model.start": "linear"}], "run")
    inputs = synthetic.write_inputs(tmp_path / "inputs.csv")
    batch = next(synthetic.Synthetic().read([inputs]).batches(9))
    expected = exframe.predict(run, inputs)["probability"].sel(station="007").values
    program = torch.export.load(export(run, "model.pt2", input=inputs)).module()
    session = onnxruntime.InferenceSession(export(run, "model.onnx"))
    arguments = {name: batch[name] for name in ("x", "threshold")}
    for found in (program(*arguments.values()), session.run(None, {k: v.numpy() for k, v in arguments.items()})[0]):
        np.testing.assert_allclose(found[[0, 2], 0].tolist(), expected, rtol=0, atol=1e-5)


def test_a_head_whose_function_onnx_lacks_is_refused_by_name(tmp_path):
    run = exframe.fit(synthetic.config(Gamma, epochs=1), "run")
    with pytest.raises(ExframeError, match="Gamma on MLP cannot run in ONNX, which lacks igammac"):
        export(run, "model.onnx")
    assert not (tmp_path / "model.onnx").exists()


def test_the_functions_that_are_written_out_equal_torchs():
    x = torch.linspace(-5, 25, 301, dtype=torch.float64)
    torch.testing.assert_close(onnx_program._erfc(x), x.erfc(), rtol=1e-9, atol=0)
    torch.testing.assert_close(onnx_program._erfcx(x), torch.special.erfcx(x), rtol=1e-9, atol=0)
    torch.testing.assert_close(onnx_program._softplus(x, 10), torch.nn.functional.softplus(x, 10), rtol=1e-9, atol=1e-9)
    small = torch.cat([torch.logspace(-30, 1, 50), -torch.logspace(-30, 0, 50), torch.tensor([torch.inf])])
    torch.testing.assert_close(onnx_program._log1p(small), small.log1p(), rtol=1e-6, atol=0)
    torch.testing.assert_close(onnx_program._expm1(small), small.expm1(), rtol=1e-6, atol=0)
