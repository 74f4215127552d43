import importlib
import sys

import numpy as np
import pytest

from exframe import fingerprint
from exframe.data.store import cached

HEAD = """
import their_maths
FLOOR = 1e-3

def positive(x):
    return their_maths.soft(x) + FLOOR

class Base:
    outputs = 2

class Mine(Base):
    def law(self, raw):
        return positive(raw)

    def build(self):
        return {"values": their_maths.numpy.array([self.law(1.0)])}, {}
"""
MATHS = "import numpy\ndef soft(x):\n    return x * 2\n"


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new=""):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for name, text in (("their_head", HEAD), ("their_maths", MATHS)):
            (folder / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        monkeypatch.syspath_prepend(folder)
        return importlib.import_module("their_head").Mine()

    return write


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("positive(raw)", "positive(-raw)", True),
        ("1e-3", "1e-2", True),
        ("outputs = 2", "outputs = 3", True),
        ("x * 2", "x * 3", True),
        ("class Base:", "class Another:\n    pass\n\nclass Base:", False),
        ("def law(self, raw):", 'def law(self, raw):  # why\n        """What."""', False),
    ],
)
def test_an_edit_counts_if_it_can_change_what_the_class_does(written, old, new, matters):
    before = fingerprint.of_plugin(written())
    assert (fingerprint.of_plugin(written(old, new)) != before) == matters


def test_our_own_classes_have_no_mark():
    assert fingerprint.of_plugin(fingerprint.ExframeError) == ""


def test_a_store_is_made_again_by_other_code(written, tmp_path_factory, monkeypatch):
    cache = tmp_path_factory.mktemp("stores")
    first = cached("mine", {}, [], written().build, cache)
    assert cached("mine", {}, [], written().build, cache).path == first.path
    assert np.allclose(cached("mine", {}, [], written("x * 2", "x * 3").build, cache)["values"], 3.001)
    monkeypatch.setattr(fingerprint, "of_package", lambda name: "a later release")
    assert cached("mine", {}, [], written().build, cache).path != first.path
