"""A DeepSet over the members, then residual GINE layers over the stations."""

import numpy as np
import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone, SiteEmbedding
from exframe.model.linear import member_moments, runs_over_leads

from .convolution import SharedGINEConv
from .graph import Graphs
from .leads import LeadMixer

# Added to the spread, in standard deviations of the variable, before its logarithm is taken.
_LEAST_SPREAD = 0.1
# Adam moves all weights equally fast, so without `by_lead` these factors let the direct path settle first.
_DIRECT, _LEARNED = 2.0, 0.25
# The share of training cases shown as from an unseen station.
_STATION_DROPOUT = 0.03


class DeepSetGINE(Backbone):
    """The network of Bülte et al. (2025), for any number of members and any set of stations.

    By default each lead passes the same layers, which also know the station and see the leads beside it.

    Args:
        width: The number of hidden features.
        layers: The number of GINE layers. Data with a single station gets none.
        radius: Stations within this many km are joined. With 0, each station has only its self-loop.
        members: How members are pooled: mean, which serves any number of them, or the paper's sum.
        neighbours: How messages are pooled: their inverse-distance weighted mean, or the paper's sum.
        dropout: The share of the hidden features that the head does not get in a training step.
        skip: Whether the head gets the mean, spread and context directly. The paper's network has no such path.
        by_lead: Pass each lead through the same layers, with convolutions along the leads. Otherwise the leads are
            channels side by side, as in the paper.
        embedding: Whether numbers are learned for each training station.
    """

    training_defaults = {"learning_rate": 0.01, "weight_decay": 0.1}
    former_defaults = {"by_lead": False, "embedding": False}

    def __init__(
        self,
        width: int = 32,
        layers: int = 2,
        radius: float = 300.0,
        members: str = "mean",
        neighbours: str = "mean",
        dropout: float = 0.2,
        skip: bool = True,
        by_lead: bool = True,
        embedding: bool = True,
    ) -> None:
        super().__init__()
        if width < 1 or layers < 0 or not radius >= 0 or not 0 <= dropout < 1:
            raise ExframeError("DeepSetGINE needs width >= 1, layers >= 0, radius >= 0 and 0 <= dropout < 1.")
        for name, value in (("members", members), ("neighbours", neighbours)):
            if value not in ("mean", "sum"):
                raise ExframeError(f"DeepSetGINE's {name} is '{value}'. Choose mean or sum.")
        self.width, self.layers, self.radius, self.dropout, self.skip = width, layers, radius, dropout, skip
        self.average_members, self.average_neighbours = members == "mean", neighbours == "mean"
        self.by_lead, self.embedding = by_lead, embedding

    def build(self, description: Description) -> int:
        ensemble, width, sites = self.require(description, "ensemble"), self.width, description.sites
        self.leads = len(description.leads) if self.by_lead and runs_over_leads(ensemble, description.leads) else 1
        channels = ensemble.size("channel") // self.leads
        context = description.inputs["context"].size("channel") if "context" in description.inputs else 0
        # A network that never had a neighbour in training would not know what to do with one.
        located = np.isfinite(sites.latitude + sites.longitude).sum() > 1
        self.graphs = Graphs(sites, self.radius * bool(located))
        self.rho = nn.Sequential(nn.Linear(channels + context * (not self.by_lead), width), nn.ReLU())
        self.rho_out = nn.Linear(width, width)
        self.psi = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.embed = nn.Linear(2 * channels + context, width)
        self.convolutions = nn.ModuleList(
            SharedGINEConv(
                nn.Sequential(nn.Linear(width, width), nn.LayerNorm(width), nn.ReLU(), nn.Linear(width, width)),
                self.average_neighbours,
            )
            for _ in range(self.layers if len(sites) > 1 else 0)
        )
        self.identity = SiteEmbedding(len(sites), width) if self.embedding else None
        features = width + self.skip * self.embed.in_features
        if self.by_lead:
            self.mixer = LeadMixer(self.leads, width)
            self.lead_features = features if self.leads > 1 else 0
        else:
            self.out = nn.Linear(width, width, bias=False)
            if self.skip:
                nn.init.zeros_(self.out.weight)
        return self.leads * features

    def adapt(self, batch: Batch) -> None:
        if not self.by_lead:
            # The head's weights now start at 0, and two layers of zeros in a row would never move.
            self.out.reset_parameters()

    def forward(self, batch: Batch) -> torch.Tensor:
        # As (station, batch, lead, ...), so that an edge moves one contiguous row for the whole batch.
        ensemble = batch["ensemble"].unflatten(-1, (-1, self.leads)).permute(1, 0, 4, 2, 3).contiguous()
        context = batch.get("context", batch["ensemble"][:, :, 0, :0]).transpose(0, 1)
        context = context.unsqueeze(2).expand(-1, -1, self.leads, -1)
        known = ensemble.isfinite()
        mean, spread = (part.nan_to_num() for part in member_moments(ensemble, 3))
        summary = torch.cat([mean[..., 0, :], (spread[..., 0, :] + _LEAST_SPREAD).log() + 1, context], -1)
        members, present = torch.where(known, ensemble, mean), known.any(-1, keepdim=True)
        if not self.by_lead:
            members = torch.cat([members, context.unsqueeze(3).expand(*members.shape[:4], -1)], -1)

        hidden, present = self._pool(members, present) + self.embed(summary), present.any(3)
        if self.identity is not None:
            site = batch["trained_as"].T + 1
            if self.training:
                site = site * (torch.rand(site.shape, device=site.device) >= _STATION_DROPOUT)
            hidden = hidden + self.identity(site).unsqueeze(2)
        if self.by_lead:
            # What is left to learn depends on what the simple model says.
            simple = batch["start"][:, :, : self.leads, :1].transpose(0, 1) if "start" in batch else summary[..., :1]
            hidden = self.mixer(hidden, simple, present)
        for convolution in self.convolutions:
            messages = convolution(hidden.flatten(1, 2), self.graphs(batch["position"][0]), present.flatten(1, 2))
            hidden = hidden + messages.relu().view(hidden.shape)
        features = nn.functional.dropout(hidden, self.dropout, self.training)
        features = features if self.by_lead else self.out(features) * (_LEARNED if self.skip else 1)
        if self.skip:
            features = torch.cat([summary * (1 if self.by_lead else _DIRECT), features], -1)
        return features.transpose(0, 1).flatten(2)

    def _pool(self, members: torch.Tensor, present: torch.Tensor) -> torch.Tensor:
        """`psi(pool(rho(member)))` over the members (..., member, channel) that are present."""
        count = present.sum(-2)
        # The second layer of rho is linear, so it can follow the mean and run once instead of once a member.
        pooled = self.rho_out((self.rho(members) * present).sum(-2) / count.clamp_min(1))
        return self.psi(pooled if self.average_members else pooled * count)
