"""A checked config, and the objects that it describes."""

import argparse
import copy
import functools
import math
import re
import sys
from collections.abc import Mapping
from datetime import timedelta
from enum import Enum
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from exframe import distributed, hardware, plugins
from exframe.config.held import Held, split_held, unheld
from exframe.config.layers import Config, interpolate, merge
from exframe.config.optimization import Optimization, reconcile
from exframe.config.sections import Comparison, Scoring, Tracking
from exframe.config.signatures import check_arguments, check_plugin, entry
from exframe.data.datamodule import DataModule
from exframe.data.description import Description
from exframe.errors import ExframeError, refuse_unknown
from exframe.model.assembly import description_of, start_of
from exframe.model.auto_head import auto_backbone, auto_epochs, auto_head
from exframe.model.defaults import GRADIENT_CLIP, with_defaults
from exframe.model.module import Forecaster
from exframe.model.overhead import Bar, NoProfiler
from exframe.settings import plain

_OWN_SECTIONS: dict[str, type] = {"compare": Comparison, "scoring": Scoring, "wandb": Tracking}
_KEYS = ("seed_everything", "data", "model", "trainer", "optimizer", "lr_scheduler", *_OWN_SECTIONS)
_TRAINER_DEFAULTS = {"logger": False, "num_sanity_val_steps": 0, "gradient_clip_val": GRADIENT_CLIP}
# What the parser is shown in the place of `auto`, until the data has been read.
_STAND_INS = {"backbone": "MLP", "head": "NormalHead"}


class ConfigCLI(LightningCLI):
    """LightningCLI's parser for our classes. It checks types and fills in defaults, but runs nothing."""

    def __init__(self) -> None:
        super().__init__(
            Forecaster,
            DataModule,
            subclass_mode_data=True,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={"exit_on_error": False, "prog": "exframe fit", "description": "Every setting."},
            run=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for key, section in _OWN_SECTIONS.items():
            parser.add_class_arguments(section, key, instantiate=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = Namespace(seed_everything=False)

    def instantiate_classes(self) -> None:
        """`Experiment` does this, once for each run of a comparison."""


@functools.cache
def parser() -> LightningArgumentParser:
    """The one parser; making it takes a while."""
    hardware.quieten_lightning()
    return ConfigCLI().parser


@functools.cache
def _trainer_parser() -> LightningArgumentParser:
    """Makes the Trainer's callbacks and loggers, without making a model too."""
    alone = LightningArgumentParser()
    alone.add_lightning_class_args(Trainer, "trainer")
    return alone


class Experiment:
    """`settings` is the resolved config with every default, as plain values that repeat the run.

    A backbone or head that is `auto`, and an open number of epochs, stay so until `datamodule` has seen the data.
    """

    def __init__(self, config: Config, overrides: Mapping[str, Any] | None = None) -> None:
        self.given = interpolate(merge(config, overrides))
        if isinstance(self.given.get("seed_everything"), bool):
            self.given["seed_everything"] = int(torch.seed() % 2**31)
        if self.trained and isinstance(model := self.given.setdefault("model", {}), dict):
            for kind, part in self.trained.items():
                model[kind] = _continued(kind, model.get(kind), part)
                model.setdefault("start", start_of(part))
        self._resolve()

    @functools.cached_property
    def trained(self) -> dict[str, Any]:
        """The backbone and the head that training starts from, if any."""
        source = self.given.get("start_from") or {}
        if isinstance(source, dict) and all(isinstance(part, Held) for part in source.values()):
            return {kind: part.unused for kind, part in source.items()}
        if str(source).endswith("given in Python"):
            raise ExframeError(f"This run started from {source}. Call exframe.fit with it again.")
        model = Forecaster.load_from_checkpoint(str(source))
        return {"backbone": model.backbone, "head": model.head}

    def to_yaml(self) -> str:
        """The text of `config.yaml`."""
        notes = (f"# trainer.{key} also had {item}.\n" for key, items in self.held.items() for item in _listed(items))
        return "".join(notes) + yaml.safe_dump(self.settings, sort_keys=False).replace("${", r"\${")

    def launch(self) -> torch.device:
        """Start or join the processes that `trainer` asks for, and return this one's device."""
        device = hardware.launch(self.settings["trainer"] | unheld(self.held))
        # Where the seed is drawn at random, each process has drawn its own.
        if (seed := distributed.on_first(lambda: self.seed)) != self.seed:
            self.given["seed_everything"] = seed
            self._resolve()
        return device

    def datamodule(self) -> DataModule:
        """A new datamodule. When training starts from a trained model, it has that model's scaling."""
        data = plugins.create("datamodule", self.settings["data"])
        data.continue_from(description_of(self.trained.values()))
        if self._undecided():
            self._decide(data.description)
        trainer = self.settings["trainer"]
        if trainer["max_epochs"] is None and trainer["max_steps"] < 0:
            epochs = auto_epochs(math.ceil(len(data.samples("train")) / data.batch_size))
            self.given.setdefault("trainer", {})["max_epochs"] = max(epochs, trainer["min_epochs"] or 0)
            self._resolve()
        return data

    def model(self, description: Description) -> Forecaster:
        """A new, initialised model."""
        if self._undecided():
            self._decide(description)
        settings = self.settings["model"]
        parts = {kind: plugins.create(kind, settings[kind]) for kind in ("backbone", "head")}
        model = Forecaster(**{**settings, **parts}).build(description, self.seed)
        model.take_over(**self.trained)
        if self.settings["optimizer"] or self.settings["lr_scheduler"]:
            model.optimization = Optimization(self.settings["optimizer"], self.settings["lr_scheduler"])
        return model

    def trainer(self, folder: Path, callbacks: list[Any], loggers: list[Any], writer: CheckpointIO) -> Trainer:
        """A new Trainer, with these callbacks and loggers beside the config's."""
        options = dict(_trainer_parser().instantiate(Namespace(trainer=self.parsed.trainer.clone())).trainer.items())
        for key, held in self.held.items():
            options[key] = held.take() if isinstance(held, Held) else [*_listed(options[key]), *map(Held.take, held)]
        # To a Forecaster, no value means its default.
        options["gradient_clip_val"] = options["gradient_clip_val"] or 0
        own_plugins = _listed(options["plugins"])
        options |= hardware.options(options)
        own_cluster = any(isinstance(plugin, ClusterEnvironment) for plugin in own_plugins)
        options["plugins"] = own_plugins if own_cluster else [*own_plugins, *options["plugins"]]
        options["callbacks"] = [*_listed(options["callbacks"]), *callbacks]
        if options["logger"] is not True:
            options["logger"] = [*_listed(options["logger"]), *loggers] or False
        options["use_distributed_sampler"] = False
        if not any(isinstance(plugin, CheckpointIO) for plugin in options["plugins"]):
            options["plugins"].append(writer)
        if options["enable_checkpointing"] is False:
            raise ExframeError("trainer.enable_checkpointing cannot be false: a run is its checkpoints. Remove it.")
        own_bar = any(isinstance(callback, ProgressBar) for callback in options["callbacks"])
        bar = own_bar or sys.stdout.isatty()
        defaults = {"enable_progress_bar": bar, "enable_model_summary": False, "default_root_dir": folder}
        defaults["profiler"] = NoProfiler()
        options |= {key: value for key, value in defaults.items() if options[key] is None}
        if options["enable_progress_bar"] and not own_bar:
            options["callbacks"].append(Bar())
        try:
            return Trainer(**options)
        except (MisconfigurationException, ValueError) as error:
            raise ExframeError(f"trainer: {' '.join(str(error).split())}") from error

    def _resolve(self) -> None:
        config, self.held = _check(self.given)
        auto = {kind: config["model"][kind] for kind in _STAND_INS if _is_auto(config["model"][kind])}
        config["model"] |= {kind: _for_parser(kind, _STAND_INS[kind], kind) for kind in auto}
        interval = _arguments(config.get("lr_scheduler")).pop("interval", None)
        self.parsed = _parse(parser(), config)
        self.settings: dict[str, Any] = {key: _dump(self.parsed.get(key)) for key in _KEYS}
        for place, kind in plugins.PLACES.items():
            spec = functools.reduce(dict.__getitem__, place.split("."), self.settings)
            spec["class_path"] = plugins.name_of(kind, plugins.resolve(kind, spec["class_path"]))
            spec["init_args"] = spec.get("init_args", {}) | spec.pop("dict_kwargs", {})
        self.settings["model"] |= auto
        if interval:
            self.settings["lr_scheduler"].setdefault("init_args", {})["interval"] = interval
        if source := self.given.get("start_from"):
            named = " and ".join(map(str, source.values())) if isinstance(source, dict) else source
            self.settings["start_from"] = named
        reconcile(self.settings, self.given)
        self.seed: int = self.settings["seed_everything"]
        if not 0 <= self.seed < 2**32:
            raise ExframeError(f"seed_everything is {self.seed}. Give a whole number from 0 to {2**32 - 1}.")
        self.comparison = Comparison(**self.settings["compare"])
        self.scoring = Scoring(**self.settings["scoring"])
        self.tracking = Tracking(**self.settings["wandb"])

    def _undecided(self) -> bool:
        return any(map(_is_auto, [*(self.settings["model"][kind] for kind in _STAND_INS), *self.comparison.heads]))

    def _decide(self, description: Description) -> None:
        """Put the classes that suit the data in the place of each `auto`."""
        chosen = {"backbone": {"class_path": auto_backbone(description)}, "head": auto_head(description.target)}

        def decided(kind: str, spec: Any) -> Any:
            if not _is_auto(spec):
                return spec
            own = spec if isinstance(spec, dict) else {}
            return own | chosen[kind] | {"init_args": _arguments(chosen[kind]) | _arguments(own)}

        model = self.given.setdefault("model", {})
        model |= {kind: decided(kind, spec) for kind in chosen if _is_auto(spec := self.settings["model"][kind])}
        if self.comparison.heads:
            self.given["compare"]["heads"] = [decided("head", item) for item in self.comparison.heads]
        self._resolve()


def own_sections(given: dict[str, Any], *keys: str) -> list[Any]:
    """Some of our own sections, checked, from a config that need have nothing else."""
    small = LightningArgumentParser(exit_on_error=False)
    for key in keys:
        small.add_class_arguments(_OWN_SECTIONS[key], key, instantiate=False)
    parsed = _parse(small, {key: _check_section(given, key, _OWN_SECTIONS[key]) for key in keys})
    return [_OWN_SECTIONS[key](**parsed[key].as_dict()) for key in keys]


def _parse(parser: LightningArgumentParser, config: dict[str, Any]) -> Namespace:
    try:
        return parser.parse_object(config)
    except argparse.ArgumentError as error:
        raise ExframeError(_shorten(str(error))) from error


def _check_section(given: dict[str, Any], key: str, cls: type) -> dict[str, Any]:
    section = given.get(key, {})
    if not isinstance(section, dict):
        raise ExframeError(f"{key} is '{section}', but it is a section. Put names and values under it.")
    if key == "wandb" and section:
        section = {"enabled": True, **section}
    return check_arguments(cls, section, key)


def _check(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Held | list[Held]]]:
    """The config for the parser, and the Trainer's arguments that are objects."""
    refuse_unknown(given, (*_KEYS, "start_from"), "The config")
    sections = {"model": Forecaster, "trainer": Trainer, **_OWN_SECTIONS}
    config = copy.deepcopy(given | {key: _check_section(given, key, cls) for key, cls in sections.items()})
    config.pop("start_from", None)
    config["trainer"], held = split_held(config["trainer"])
    config["data"] = _for_parser("datamodule", config.get("data"), "data")
    model, heads = config["model"], _listed(config["compare"].get("heads"))
    if "head" not in model and heads:
        model["head"] = entry(heads[-1], "compare.heads")[0]
    for kind in _STAND_INS:
        if _is_auto(spec := model.get(kind)):
            model[kind] = {"class_path": "auto", "init_args": _arguments(spec)}
        else:
            model[kind] = _for_parser(kind, spec, f"model.{kind}")
    if _is_auto(model["backbone"]):
        return config, held
    config["model"] = with_defaults(plugins.resolve("backbone", model["backbone"]["class_path"]), model)
    return config, held


def _is_auto(spec: Any) -> bool:
    return (spec.get("class_path") if isinstance(spec, dict) else spec) in (None, "auto")


def _arguments(spec: Any) -> dict[str, Any]:
    return (spec.get("init_args") or {}) if isinstance(spec, dict) else {}


def _continued(kind: str, spec: Any, trained: Any) -> Any:
    """A trained part's class and arguments, under those that the config gives, unless it names another class."""
    if not _is_auto(spec) and plugins.resolve(kind, entry(spec, kind)[0]["class_path"]) is not type(trained):
        return spec
    known = plugins.specification(kind, trained)
    return known | {"init_args": known["init_args"] | _arguments(spec)}


def _for_parser(kind: str, spec: Any, place: str) -> dict[str, Any]:
    """jsonargparse cannot follow every way of handing `**kwargs` on. It checks those `dict_kwargs` that it can."""
    spec = check_plugin(kind, spec, place)
    return {"class_path": spec["class_path"], "dict_kwargs": spec["init_args"]}


def _dump(value: Any) -> Any:
    if isinstance(value, Namespace | dict):
        return {key: _dump(item) for key, item in (value if isinstance(value, dict) else vars(value)).items()}
    if isinstance(value, list | tuple):
        return [_dump(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    return str(value) if isinstance(value, timedelta) else plain(value)


def _shorten(message: str) -> str:
    """jsonargparse explains a wrong type in a tree of many lines."""
    keys = re.findall(r'Parser key "([^"]+)"', message)
    innermost = message.rpartition("Parser key")[2]
    value = re.search(r"(?:Given|Got) value: (.*)", innermost)
    types = re.search(r"(?:Subtypes: \[|Expected an? )(.*?)(?:\]$|\. Got)", innermost, re.MULTILINE)
    if not (keys and value and types):
        return " ".join(message.split())[:400]
    wanted = re.sub(r"<class '(?:[\w.]+\.)?(\w+)'>|\b(?:\w+\.)+(?=\w)", lambda m: m[1] or "", types[1])
    return f"{'.'.join(keys)} cannot be {value[1].strip()}. Give a value of type {wanted.replace('NoneType', 'null')}."


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []
