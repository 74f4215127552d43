"""The layers that every lead of a forecast shares."""

import torch
from torch import nn

_KERNEL = 5


class LeadMixer(nn.Module):
    """Tells each lead which one it is, and then what the leads beside it hold.

    A weather model is often right about what will happen and wrong about the hour, which neighbouring leads show.
    """

    def __init__(self, leads: int, width: int) -> None:
        super().__init__()
        self.lead = nn.Parameter(torch.zeros(leads, width))
        self.simple = nn.Linear(1, width, bias=False)
        self.dense = nn.Sequential(nn.SiLU(), nn.Linear(width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width))
        self.along = nn.ModuleList(
            nn.Conv1d(width, width, _KERNEL, padding=dilation * (_KERNEL // 2), dilation=dilation)
            for dilation in (1, 2)
            if dilation < leads
        )

    def forward(self, hidden: torch.Tensor, simple: torch.Tensor, present: torch.Tensor) -> torch.Tensor:
        """Update `hidden` (station, batch, lead, width), given the `simple` model's forecast (..., 1).

        A lead tells the others nothing where `present` (..., 1) is false.
        """
        hidden = hidden + self.lead + self.simple(simple)
        hidden = hidden + self.dense(hidden)
        for convolution in self.along:
            series = (nn.functional.silu(hidden) * present).flatten(0, 1).transpose(1, 2)
            hidden = hidden + convolution(series).transpose(1, 2).reshape(hidden.shape)
        return hidden
