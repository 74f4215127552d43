"""Checks that a backbone's features have their shape, follow from each sample's inputs alone, and can be stored."""

import copy

import torch
from torch import Tensor

from exframe import plugins
from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.model.backbone import Backbone
from exframe.model.module import Forecaster
from exframe.model.shapes import check_features
from exframe.settings import plain
from exframe.testing.checklist import reloaded, require, require_close

_MEMBERS = 3


class BackboneTrial:
    """A fresh backbone like `template`, built as training builds it, and a batch as it would get one."""

    def __init__(self, template: Backbone, label: str, description: Description, batch: Batch) -> None:
        self.label, self.description, self.batch = label, description, batch
        self.backbone = type(template)(**template.init_args)
        model = Forecaster(self.backbone, plugins.create("head", "NormalHead")).build(description)
        self.width = model.width
        with torch.no_grad():
            if model.simple:
                self.batch = model.simple.prepare(batch)
                self.backbone.adapt(self.batch)
            # A layer that starts at 0 would hide whatever comes before it.
            for parameter in self.backbone.parameters():
                parameter.add_(0.05 * torch.randn_like(parameter))

    def features(self, members: int = 0, backbone: Backbone | None = None, **changed: Tensor) -> Tensor:
        """The features of a forecast, for the batch with some tensors `changed`."""
        backbone = (self.backbone if backbone is None else backbone).eval()
        batch = {name: values.clone() for name, values in (self.batch | changed).items()}
        with torch.no_grad():
            found = backbone.members(batch, members) if members else backbone(batch)
        check_features(backbone, found, batch, members, self.width)
        return found

    def rows(self, index: list[int]) -> Batch:
        """Some of the batch's samples."""
        return {name: values[index] for name, values in self.batch.items()}

    @property
    def member_counts(self) -> tuple[int, ...]:
        """0 stands for features without noise."""
        return (0, _MEMBERS) if self.backbone.generative else (0,)


def features_have_their_shape(trial: BackboneTrial) -> None:
    """For several samples and for one, with members too if it is generative."""
    for members in trial.member_counts:
        trial.features(members)
        trial.features(members, None, **trial.rows([0]))


def features_are_finite(trial: BackboneTrial) -> None:
    """Also where inputs that may be missing are, at a site that training did not see, and under mixed precision."""
    require(trial.features().isfinite(), "a feature is NaN or infinite")
    require(trial.features(0, None, **_with_gaps(trial)).isfinite(), "missing inputs give NaN. Fill them with 0")
    unseen = torch.full_like(trial.batch["trained_as"], -1)
    require(trial.features(trained_as=unseen).isfinite(), "a feature is not finite at a new site")
    with torch.autocast("cpu", dtype=torch.bfloat16):
        require(trial.features().isfinite(), "a feature is not finite under bfloat16")


def samples_do_not_mix(trial: BackboneTrial) -> None:
    """A sample gets the same features in any batch, and each time. A `reshape` in place of a `permute` fails here."""
    last = len(trial.batch["site"]) - 1
    for members in trial.member_counts:
        whole = trial.features(members)
        _require_same(trial.features(members), whole, "when a forecast is repeated, a feature")
        for index in ([last], [last, 0]):
            _require_same(
                trial.features(members, None, **trial.rows(index)), whole[index], "in another batch, a feature"
            )


def features_follow_the_inputs(trial: BackboneTrial) -> None:
    """They change with the inputs and not with the target, which a forecast lacks. The batch is left as it was."""
    usual = trial.features()
    other = {name: 0.5 - trial.batch[name] for name in trial.description.inputs}
    require(not trial.width or not usual.equal(trial.features(0, None, **other)), "no feature depends on the inputs")
    unknown = torch.full_like(trial.batch["target"], torch.nan)
    _require_same(trial.features(target=unknown), usual, "without the target, a feature")
    batch = {name: values.clone() for name, values in trial.batch.items()}
    copy.deepcopy(trial.backbone).train()(batch)
    changed = [name for name, values in trial.batch.items() if not values.nan_to_num().equal(batch[name].nan_to_num())]
    require(not changed, f"forward changes {changed} in the batch, which the head reads after it")


def members_differ(trial: BackboneTrial) -> None:
    """A generative backbone's members differ from each other, and with the seed."""
    if trial.backbone.generative:
        members = trial.features(_MEMBERS)
        require(not members[:, :, 0].equal(members[:, :, 1]), "two members are the same")
        require(not members.equal(trial.features(_MEMBERS, seed=trial.batch["seed"] + 1)), "the seed changes nothing")


def gradients_are_finite(trial: BackboneTrial) -> None:
    """The weights get a gradient, which missing inputs do not spoil."""
    backbone = copy.deepcopy(trial.backbone).train()
    if not (weights := {name: weight for name, weight in backbone.named_parameters() if weight.requires_grad}):
        return
    batch = {name: values.clone() for name, values in (trial.batch | _with_gaps(trial)).items()}
    features = backbone.members(batch, _MEMBERS) if backbone.generative else backbone(batch)
    require(features.requires_grad, "the features have no gradient")
    (features * torch.randn_like(features)).sum().backward()
    broken = [name for name, weight in weights.items() if weight.grad is not None and not weight.grad.isfinite().all()]
    require(not broken, f"the gradient of {broken[:3]} is not finite. Fill missing inputs before the first layer")


def checkpoint_changes_nothing(trial: BackboneTrial) -> None:
    """Settings and weights give the same features again. Layers in a plain list, which never train, fail here."""
    stored = reloaded({"settings": plain(trial.backbone.init_args), "weights": trial.backbone.state_dict()})
    loaded = type(trial.backbone)(**stored["settings"])
    torch.default_generator.manual_seed(1)
    loaded.build(trial.description)
    loaded.load_state_dict(stored["weights"])
    for members in trial.member_counts:
        _require_same(trial.features(members, loaded), trial.features(members), "after loading, a feature")


def _with_gaps(trial: BackboneTrial) -> Batch:
    """The inputs that may be missing, with a fifth of their values gone."""
    inputs = {name: trial.batch[name] for name, spec in trial.description.inputs.items() if spec.missing}
    return {name: values.masked_fill(torch.rand(values.shape) < 0.2, torch.nan) for name, values in inputs.items()}


def _require_same(found: Tensor, expected: Tensor, what: str) -> None:
    if expected.numel():
        require_close(found.nan_to_num(), expected.nan_to_num(), 1e-3 * expected.nan_to_num().abs().max(), what)


CHECKS = (
    features_are_finite,
    samples_do_not_mix,
    features_follow_the_inputs,
    members_differ,
    gradients_are_finite,
    checkpoint_changes_nothing,
)
