"""The layers that every branch has."""

import torch
from torch import nn


class ContextEncoder(nn.Sequential):
    """Two dense layers of `size` units (Baggio and Muzy 2026, section 3.3.2)."""

    def __init__(self, inputs: int, size: int = 16) -> None:
        super().__init__(nn.Linear(inputs, size), nn.SiLU(), nn.Linear(size, size))


class Recurrent(nn.Module):
    """Stacked LSTM layers, from (batch, time, inputs) to their last output (batch, hidden)."""

    def __init__(self, inputs: int, hidden: int, layers: int, dropout: float) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, layers, batch_first=True, dropout=dropout if layers > 1 else 0.0)

    def forward(self, sequence: torch.Tensor) -> torch.Tensor:
        return self.lstm(sequence)[0][:, -1]
