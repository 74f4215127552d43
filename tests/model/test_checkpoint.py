import sys
from fractions import Fraction

import pytest
import synthetic
import torch

from exframe import ExframeError, Forecaster
from exframe.backbones import MLP
from exframe.heads import NormalHead
from exframe.model.checkpoint import Checkpoint

OWN_HEAD = "from exframe.heads import NormalHead\nclass Own(NormalHead): pass\n"


@pytest.fixture
def saved(tmp_path):
    model = Forecaster(MLP([4]), NormalHead()).build(synthetic.Synthetic().description, seed=3)
    Checkpoint(model, {"class_path": "synthetic.Synthetic", "init_args": {}}).save(tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


def rewrite(path, **changes):
    torch.save(torch.load(path, weights_only=True) | changes, path)


def test_a_checkpoint_names_registered_classes_and_holds_the_description(saved):
    stored = torch.load(saved, weights_only=True)
    assert (stored["format"], stored["head"]["class_path"], stored["backbone"]["init_args"]["hidden"]) == (
        2,
        "NormalHead",
        [4],
    )
    description = Checkpoint.load(saved).model.description
    assert description.sites.names == ("007", "B", "C")
    assert (description.events.values == synthetic.Synthetic().description.events.values).all()


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped weight"])
def test_a_damaged_checkpoint_is_refused(saved, damage):
    content = saved.read_bytes()
    weight = torch.load(saved)["state_dict"]["backbone.layers.0.weight"].numpy().tobytes()
    flipped = content.replace(weight, bytes([weight[0] ^ 1]) + weight[1:])
    saved.write_bytes({"cut": content[:-200], "empty": b"", "flipped weight": flipped}[damage])
    with pytest.raises(ExframeError, match="damaged"):
        Checkpoint.load(saved)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "format 3.*Upgrade"),
        ({"format": None}, "not an exframe checkpoint"),
        ({"seed": Fraction(1, 2)}, "objects other than tensors"),
        ({"state_dict": {}}, "does not fit"),
        ({"head": {"class_path": "pathlib.Path"}}, "not a head"),
    ],
)
def test_a_newer_or_foreign_checkpoint_is_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ExframeError, match=message):
        Checkpoint.load(saved)


def test_only_the_working_folder_or_an_allowed_module_is_imported(saved, tmp_path, monkeypatch):
    (tmp_path / "installed").mkdir()
    (tmp_path / "installed/their_heads.py").write_text(OWN_HEAD)
    (tmp_path / "our_heads.py").write_text(OWN_HEAD)
    monkeypatch.syspath_prepend(tmp_path / "installed")
    monkeypatch.chdir(tmp_path)
    rewrite(saved, head={"class_path": "our_heads.Own"})
    assert type(Checkpoint.load(saved).model.head).__module__ == "our_heads"
    rewrite(saved, head={"class_path": "their_heads.Own"})
    with pytest.raises(ExframeError, match="--allow their_heads.Own"):
        Checkpoint.load(saved)
    assert "their_heads" not in sys.modules
    assert type(Checkpoint.load(saved, ["their_heads.Own"]).model.head).__module__ == "their_heads"
