import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from exframe import plugins

ROOT = Path(__file__).parents[1]
PLUGINS = ("heads", "backbones", "datamodules")
FOLDERS = ("exframe", *PLUGINS, "configs")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def sources(*folders):
    return [
        path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file() and path.suffix != ".pyc"
    ]


def imports(*folders):
    text = "\n".join(path.read_text() for path in sources(*folders) if path.suffix == ".py")
    return set(re.findall(r"^\s*(?:from|import) ([\w.]+)(?: import | as |$)", text, re.MULTILINE))


def test_the_wheel_holds_every_file_and_nothing_outside_exframe(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", tmp_path], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {
        "exframe/" + path.relative_to(ROOT).as_posix().removeprefix("exframe/") for path in sources(*FOLDERS)
    }


def test_plugin_folders_import_only_the_core_and_the_core_none_of_them():
    assert not {name for name in imports("exframe", *PLUGINS) if re.match(rf"exframe\.({'|'.join(PLUGINS)})\b", name)}


def test_every_import_is_a_declared_dependency():
    def normal(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    extras = [item for name, items in PROJECT["optional-dependencies"].items() if name != "dev" for item in items]
    declared = {normal(item) for item in [*PROJECT["dependencies"], *extras]}
    outside = {name.partition(".")[0] for name in imports("exframe", *PLUGINS)} - {
        "",
        "exframe",
        *sys.stdlib_module_names,
    }
    owners = packages_distributions()
    assert not {name for name in outside if not declared & set(map(normal, owners[name]))}


def test_another_packages_entry_point_is_found_by_its_short_name(tmp_path, monkeypatch):
    (tmp_path / "their_package.py").write_text("from exframe.heads import NormalHead\nclass Theirs(NormalHead): pass\n")
    (tmp_path / "theirs-1.dist-info").mkdir()
    (tmp_path / "theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
    (tmp_path / "theirs-1.dist-info/entry_points.txt").write_text("[exframe.heads]\nShort = their_package:Theirs\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(plugins, "registered", plugins.registered.__wrapped__)
    assert plugins.specification("head", plugins.create("head", "Short"))["class_path"] == "Short"


@pytest.mark.parametrize("kind", plugins.BASES)
def test_every_registered_name_loads(kind):
    assert [plugins.name_of(kind, plugins.resolve(kind, name)) for name in plugins.registered(kind)] == [
        *plugins.registered(kind)
    ]
