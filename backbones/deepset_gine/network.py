"""A DeepSet over the members, then residual GINE layers over the stations."""

import numpy as np
import torch
from torch import nn

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone

from .convolution import SharedGINEConv
from .graph import Graph, connect

# Added to the spread, in standard deviations of the variable, before its logarithm is taken.
_LEAST_SPREAD = 0.1
# Adam moves all weights equally fast, so these factors let the regression settle before the network's features grow.
_DIRECT, _LEARNED = 2.0, 0.25


class DeepSetGINE(Backbone):
    """The network of Bülte et al. (2025), for any number of members and any set of stations.

    The head also gets the members' mean and log spread, and the context, directly. The network's own features start
    at 0, so that training begins as a regression like EMOS and departs from it only as far as the data leads.

    Args:
        width: The number of hidden features.
        layers: The number of GINE layers. Data with a single station gets none.
        radius: Stations within this many km are joined. With 0, each station has only its self-loop.
        members: How members are pooled: mean, which serves any number of them, or the paper's sum.
        neighbours: How messages are pooled: their inverse-distance weighted mean, or the paper's sum.
        dropout: The share of the hidden features that the head does not get in a training step.
        skip: Whether the head gets the mean, spread and context directly. The paper's network has no such path.
    """

    def __init__(
        self,
        width: int = 32,
        layers: int = 2,
        radius: float = 300.0,
        members: str = "mean",
        neighbours: str = "mean",
        dropout: float = 0.2,
        skip: bool = True,
    ) -> None:
        super().__init__()
        if width < 1 or layers < 0 or not radius >= 0 or not 0 <= dropout < 1:
            raise ExframeError("DeepSetGINE needs width >= 1, layers >= 0, radius >= 0 and 0 <= dropout < 1.")
        for name, value in (("members", members), ("neighbours", neighbours)):
            if value not in ("mean", "sum"):
                raise ExframeError(f"DeepSetGINE's {name} is '{value}'. Choose mean or sum.")
        self.width, self.layers, self.radius, self.dropout, self.skip = width, layers, radius, dropout, skip
        self.average_members, self.average_neighbours = members == "mean", neighbours == "mean"
        self._connected: tuple[torch.Tensor, Graph] | None = None

    def build(self, description: Description) -> int:
        channels, width = self.require(description, "ensemble").size("channel"), self.width
        context = description.inputs["context"].size("channel") if "context" in description.inputs else 0
        # A network that never had a neighbour in training would not know what to do with one.
        self.radius *= bool(np.isfinite(description.sites.latitude + description.sites.longitude).sum() > 1)
        self.rho = nn.Sequential(nn.Linear(channels + context, width), nn.ReLU())
        self.rho_out = nn.Linear(width, width)
        self.psi = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.embed = nn.Linear(2 * channels + context, width)
        self.convolutions = nn.ModuleList(
            SharedGINEConv(
                nn.Sequential(nn.Linear(width, width), nn.LayerNorm(width), nn.ReLU(), nn.Linear(width, width)),
                self.average_neighbours,
            )
            for _ in range(self.layers if len(description.sites) > 1 else 0)
        )
        self.out = nn.Linear(width, width, bias=False)
        if self.skip:
            nn.init.zeros_(self.out.weight)
        return width + self.skip * self.embed.in_features

    def forward(self, batch: Batch) -> torch.Tensor:
        ensemble = batch["ensemble"]
        context = batch.get("context", ensemble.new_zeros(*ensemble.shape[:2], 0))
        known = ensemble.isfinite()
        count = known.sum(2, keepdim=True)
        mean = ensemble.nan_to_num().sum(2, keepdim=True) / count.clamp_min(1)
        ensemble = torch.where(known, ensemble, mean)
        spread = ((ensemble - mean).square().sum(2, keepdim=True) / (count - 1).clamp_min(1)).sqrt()
        summary = torch.cat([mean[:, :, 0], (spread[:, :, 0] + _LEAST_SPREAD).log() + 1, context], -1)

        present = known.any(-1, keepdim=True)
        hidden = self._pool(ensemble, context, present) + self.embed(summary)
        # Stations first, so that an edge moves one contiguous row for the whole batch.
        hidden, present = hidden.transpose(0, 1).contiguous(), present.any(2).transpose(0, 1)
        for convolution in self.convolutions:
            hidden = hidden + convolution(hidden, self._graph(batch["position"][0]), present).relu()
        features = self.out(nn.functional.dropout(hidden.transpose(0, 1), self.dropout, self.training))
        return torch.cat([_DIRECT * summary, _LEARNED * features], -1) if self.skip else features

    def _pool(self, ensemble: torch.Tensor, context: torch.Tensor, present: torch.Tensor) -> torch.Tensor:
        """`psi(pool(rho(member)))` over the members that are present."""
        inputs = torch.cat([ensemble, context.unsqueeze(2).expand(-1, -1, ensemble.shape[2], -1)], -1)
        count = present.sum(2)
        # The second layer of rho is linear, so it can follow the mean and run once instead of once a member.
        pooled = self.rho_out((self.rho(inputs) * present).sum(2) / count.clamp_min(1))
        return self.psi(pooled if self.average_members else pooled * count)

    def _graph(self, position: torch.Tensor) -> Graph:
        """The graph of these stations, kept until others come."""
        key = position.nan_to_num(1e3)
        if self._connected is None or self._connected[0].device != key.device or not self._connected[0].equal(key):
            # Tensors made while forecasting could not serve a later training step.
            with torch.inference_mode(False):
                self._connected = key.clone(), connect(position, self.radius)
        return self._connected[1]
