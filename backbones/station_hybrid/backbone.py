"""The branches of the hybrid network, and the dense block that joins them."""

import inspect
from typing import Literal

import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone, SiteEmbedding
from exframe.model.spaces import choice

from .fields import field_branches, gridded_inputs
from .layers import ContextEncoder, Recurrent
from .neighbourhood import Neighbourhood, fill_gaps

_CONTEXT = 16
# Added to the usual size of a difference, in standard deviations of the variable, before dividing by it.
_LEAST_DIFFERENCE = 0.02
_PAPER = {"sectors": 0, "embedding": 0, "station_dropout": 0.0, "noise": 0.0, "changes": False, "skip": False}


class StationHybrid(Backbone):
    """An LSTM over the recent observations of a station and its neighbours (Baggio and Muzy 2026, section 3.3.2).

    Each gridded forecast in the data gets a branch of its own, of convolutions and an LSTM.

    Args:
        hidden: Units in each LSTM layer. The dense block has a few times as many.
        layers: LSTM layers in each branch.
        dropout: The dropout between LSTM layers.
        sectors: How many weighted means of the neighbours the LSTM sees. With 0 it sees them side by side.
        embedding: The numbers learned for each training station; 0 leaves out its identity.
        station_dropout: The share of training samples shown as from an unseen station, and the share shown without
            neighbours. This trains what the model falls back on in those cases.
        noise: Blurs, in training, the day of the year and the level of each input that says little about the target,
            by this many standard deviations. It keeps a model from learning a few years' weather by heart.
        weather_models: The gridded forecasts to use, by name. By default all that the data has.
        changes: Also show each step's change, and bring changes and differences from neighbours to unit size.
        skip: Whether the inputs reach the dense block and the head directly, beside the LSTM.
        preset: `paper` is the network of Baggio and Muzy: it sets sectors, embedding, station_dropout and noise to 0,
            and turns changes and skip off.
    """

    training_defaults = {"learning_rate": 0.01, "weight_decay": 0.5}
    former_defaults = {"changes": False}
    difference_scales: torch.Tensor
    context_noise: torch.Tensor
    level_noise: torch.Tensor

    def __init__(
        self,
        hidden: int = 32,
        layers: int = 1,
        dropout: float = 0.02,
        sectors: int = 6,
        embedding: int = 8,
        station_dropout: float = 0.03,
        noise: float = 0.3,
        weather_models: list[str] | None = None,
        changes: bool = True,
        skip: bool = True,
        preset: Literal["default", "paper"] = "default",
    ) -> None:
        super().__init__()
        choice("preset", preset, ("default", "paper"))
        for name, value in (("hidden", hidden), ("layers", layers)):
            if value < 1:
                raise ExframeError(f"StationHybrid's {name} is {value}. Give 1 or more.")
        if min(sectors, embedding, noise) < 0:
            raise ExframeError("StationHybrid's sectors, embedding and noise cannot be negative. Give 0 or more.")
        if not (0 <= dropout < 1 and 0 <= station_dropout < 1):
            raise ExframeError("StationHybrid's dropout and station_dropout are shares: give 0 or more, and below 1.")
        self.hidden, self.layers, self.dropout = hidden, layers, dropout
        self.sectors, self.embedding, self.station_dropout = sectors, embedding, station_dropout
        self.noise, self.weather_models = float(noise), weather_models
        self.changes, self.skip = changes, skip
        for name, wanted in _PAPER.items() if preset == "paper" else ():
            if getattr(self, name) not in (wanted, inspect.signature(StationHybrid).parameters[name].default):
                raise ExframeError(f"StationHybrid's preset 'paper' sets {name} to {wanted}. Remove one of the two.")
            setattr(self, name, wanted)

    def build(self, description: Description) -> int:
        steps, channels = self.require(description, "history").shape
        (context,) = self.require(description, "context").shape
        sites = len(description.sites)
        self.identity = SiteEmbedding(sites, self.embedding)
        seasonal = [name.startswith("year_") for name in description.inputs["context"].channels or ("",) * context]
        relevance = torch.tensor(description.layout.get("relevance", [1.0] * channels))
        self.register_buffer("context_noise", self.noise * torch.tensor(seasonal), persistent=False)
        self.register_buffer("level_noise", self.noise * (1 - relevance), persistent=False)
        self.encoders = nn.ModuleDict({"context": ContextEncoder(context + self.embedding, _CONTEXT)})
        # The factors on a change from step to step, and on a difference from the neighbours.
        self.register_buffer("difference_scales", torch.ones(2, channels), persistent=self.changes)
        count = description.inputs["neighbours"].size("neighbour") if "neighbours" in description.inputs else 0
        self.neighbourhood = None
        if count and self.sectors:
            self.neighbourhood = Neighbourhood(count, self.sectors, channels + _CONTEXT, sites)
        if count:
            self.encoders["offsets"] = ContextEncoder(3 * count, _CONTEXT)
        self.around = (self.sectors or count) if count else 0
        width = (1 + self.changes + self.around) * channels
        # From zero, so that gaps of a kind that training never showed change nothing but the values filled in.
        self.gaps = nn.Parameter(torch.zeros(channels, channels))
        encoded = _CONTEXT * len(self.encoders)
        self.recurrent = Recurrent(width + encoded, self.hidden, self.layers, self.dropout)
        self.branches = nn.ModuleDict(
            field_branches(description, context, self.hidden, self.layers, self.dropout, self.weather_models)
        )
        joined = self.hidden * (1 + len(self.branches)) + self.skip * ((steps - 1) * channels + width + encoded)
        dense = self.hidden * (1 + self.changes)
        self.dense = nn.Sequential(nn.Linear(joined, 2 * dense), nn.SiLU(), nn.Linear(2 * dense, dense), nn.SiLU())
        return dense + self.skip * channels

    def ignored(self, description: Description) -> list[str]:
        used = self.weather_models
        return [name for name in gridded_inputs(description) if used is not None and name not in used]

    def adapt(self, batch: Batch) -> None:
        if self.changes:
            own = batch["history"].unsqueeze(2)
            differences = own.diff(dim=3), batch.get("neighbours", own) - own
            sizes = torch.stack([part.square().flatten(0, 3).nanmean(0).sqrt() for part in differences])
            self.difference_scales.copy_(1 / (sizes.where(sizes > 0, 1) + _LEAST_DIFFERENCE))

    def forward(self, batch: Batch) -> torch.Tensor:
        history, context = batch["history"].flatten(0, 1), batch["context"].flatten(0, 1)
        if self.training:
            context = context + self.context_noise * torch.randn_like(context)
        site = batch["trained_as"].flatten() + 1
        site = site * (self._kept(site) & (self.embedding > 0))
        encoded = [self.encoders["context"](torch.cat([context, self.identity(site)], -1))]
        neighbours = batch["neighbours"].flatten(0, 1) if self.around else None
        own = exact = fill_gaps(history, neighbours)
        if self.training:
            # One shift for the whole window and its neighbours, so that trends and gradients stay sharp.
            own = exact + self.level_noise * torch.randn_like(exact[:, :1])
        series, past = [own + history.isnan().to(own.dtype) @ self.gaps], own[:, :-1]
        if self.changes:
            series.append(exact.diff(dim=1, prepend=exact[:, :1]) * self.difference_scales[0])
            past = series[-1][:, :-1]
        if neighbours is not None:
            offsets = batch["offsets"].flatten(0, 1)
            if self.neighbourhood is None:
                around = torch.where(neighbours.isnan(), exact.unsqueeze(1), neighbours).transpose(1, 2).flatten(2)
            else:
                around = self.neighbourhood(neighbours, offsets, exact, torch.cat([own[:, -1], encoded[0]], -1), site)
                around = around * self.difference_scales[1].repeat(self.sectors)
            series.append(around * self._kept(site).view(-1, 1, 1))
            encoded.append(self.encoders["offsets"](offsets.flatten(1)))
        sequence = torch.cat([*series, *(part.unsqueeze(1).expand(-1, own.shape[1], -1) for part in encoded)], -1)
        outputs = [self.recurrent(sequence)]
        outputs += [branch(batch[name].flatten(0, 1), context) for name, branch in self.branches.items()]
        if self.skip:
            # An LSTM saturates, so large values also reach the dense block and the head directly.
            features = self.dense(torch.cat([*outputs, past.flatten(1), sequence[:, -1]], -1))
            features = torch.cat([features, own[:, -1]], -1)
        else:
            features = self.dense(torch.cat(outputs, -1))
        return features.unflatten(0, batch["history"].shape[:2])

    def _kept(self, site: torch.Tensor) -> torch.Tensor:
        """True for each sample, except for a share `station_dropout` of them in training."""
        if self.training and self.station_dropout:
            return torch.rand(site.shape, device=site.device) >= self.station_dropout
        return torch.ones_like(site, dtype=torch.bool)
