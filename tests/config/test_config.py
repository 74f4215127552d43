import pytest
import synthetic
import yaml

from exframe import ExframeError
from exframe.cli import main
from exframe.config.experiment import Experiment
from exframe.config.layers import interpolate
from exframe.config.yaml_files import parse, read_config
from exframe.heads import NormalHead

TEXT = """# Böen
data:
  class_path: synthetic.Synthetic
  init_args:
    days: ${trainer.max_epochs}
    split: {train_end: 2020-01-10, val_end: 2020-01-20}
model: {backbone: MLP, head: NormalHead, learning_rate: 1e-2}
trainer: {max_epochs: 30}
"""


@pytest.fixture
def printed(tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(TEXT)

    def run(*flags):
        with pytest.raises(SystemExit):
            main(["fit", "--config", str(tmp_path / "c.yaml"), *flags, "--print_config"])
        return yaml.safe_load(capsys.readouterr().out)

    return run


def test_an_override_reaches_what_refers_to_it(printed):
    config = printed("--trainer.max_epochs", "40")
    assert (config["data"]["init_args"]["days"], config["model"]["learning_rate"]) == (40, 0.01)


def test_flags_take_the_forms_that_sweeps_give_them(printed):
    config = printed(
        "--model.head.shared=True", "--model.head=BCEHead", "--model.patience=None", "--data.batch_size=8.0",
        "--model.backbone.init_args.hidden=[16.0, 4]", "--trainer.limit_train_batches=1.0",
    )  # fmt: skip
    assert config["model"]["head"]["class_path"] == "BCEHead"
    assert config["model"]["head"]["init_args"]["shared"] is True
    assert config["model"]["patience"] is None
    assert (
        repr((config["data"]["init_args"]["batch_size"], config["model"]["backbone"]["init_args"]["hidden"]))
        == "(8, [16, 4])"
    )
    assert repr(config["trainer"]["limit_train_batches"]) == "1.0"


def test_stacked_configs_merge_sections_but_replace_a_setting_whole(printed):
    config = printed(
        "--config", '{"data": {"init_args": {"split": {"days": [0.5, 0.25, 0.25]}}}, "wandb.project": "p"}'
    )
    assert config["data"]["init_args"]["split"] == {"days": [0.5, 0.25, 0.25]}
    assert config["data"]["init_args"]["days"] == 30
    assert config["wandb"]["enabled"]


def test_lightnings_callbacks_can_be_appended(printed):
    config = printed(
        "--trainer.callbacks+=LearningRateMonitor",
        "--trainer.callbacks.logging_interval=epoch",
        "--trainer.callbacks+=Timer",
    )
    first, second = config["trainer"]["callbacks"]
    assert (first["init_args"]["logging_interval"], second["class_path"].rpartition(".")[2]) == ("epoch", "Timer")


def test_another_class_drops_the_arguments_that_it_does_not_take():
    config = [synthetic.config(NormalHead(loss="crps")), {"model.head": "BCEHead"}]
    assert Experiment(config[0]).settings["model"]["head"]["init_args"]["loss"] == "crps"
    assert "loss" not in Experiment(config).settings["model"]["head"]["init_args"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text(TEXT + "name: Böen\n", encoding=encoding, newline=newline)
    assert read_config(tmp_path / "c.yaml") == parse(TEXT, "text") | {"name": "Böen"}


def test_no_break_spaces_are_spaces(tmp_path):
    (tmp_path / "c.yaml").write_text(TEXT.replace(" ", "\u00a0"), encoding="utf-8")
    assert read_config(tmp_path / "c.yaml") == parse(TEXT, "text")


def test_station_ids_and_clock_times_stay_text():
    assert parse("[06260, 12:30, NO, 2020-01-01, 1e-3, 10]", "text") == [
        "06260",
        "12:30",
        "NO",
        "2020-01-01",
        0.001,
        10,
    ]


@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 5000 + "]" * 5000,
        "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)),
        "a0: xx\n" + "".join(f"a{n + 1}: ${{a{n}}}${{a{n}}}\n" for n in range(40)),
        "s:\n  a0: xx\n" + "".join(f"  a{n + 1}: ${{.a{n}}}${{.a{n}}}\n" for n in range(40)),
        "a: " + "x" * 1_000_000,
    ],
    ids=["deep", "aliases", "references", "relative references", "long"],
)
def test_a_config_beyond_the_limits_is_refused(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(ExframeError, match="limit"):
        interpolate(read_config(tmp_path / "c.yaml"))


def test_a_backbone_brings_training_defaults_that_the_config_overrides(monkeypatch):
    monkeypatch.setattr("exframe.backbones.MLP.training_defaults", {"learning_rate": 0.5, "weight_decay": 9})
    model = Experiment(synthetic.config()).settings["model"]
    assert (model["learning_rate"], model["weight_decay"]) == (0.03, 9)
