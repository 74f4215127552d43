"""The backbone: encoder, noise modulator, mixer and U-Net (Collard et al. 2025, Tables 2 to 6)."""

import math

import numpy as np
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from exframe.data.datamodule import Batch
from exframe.data.description import Description
from exframe.errors import ExframeError
from exframe.model.backbone import Backbone, masked
from exframe.model.noise import reseed
from exframe.sphere.cube import Cube

from .faces import Faces
from .layers import CubeConv, UNet, stack
from .perlin import Perlin

# The cells of a chunk, over all its samples and members. A CPU is fastest while a layer's values fit its cache.
_CELLS_ON_CPU, _CELLS_ELSEWHERE = 2**15, 2**19


class CubeSphereUNet(Backbone):
    """A U-Net on the cube sphere that makes members from Perlin noise. The defaults are the paper's network.

    It takes every input of the data as channels. The head plays the part of the paper's decoder.

    Args:
        widths: The channels of each level, finest first; by default 32, 64 and 128. Their number is the depth.
        noise_channels: The noise fields that are mixed into each member.
        frequencies: Lattice cells across the globe, for each scale of noise. By default four that suit the face size:
            2, 4, 8 and 16 at 48.
        noise_sigma: The standard deviation of the logarithm of the gradients' lengths. 0 gives Perlin's bounded noise.
        member_chunk: The members of each sample that pass the U-Net at once. By default it follows from the size of
            the batch. The result does not depend on it.
        recompute: In training, keep one chunk's activations at a time, at the price of a second forward pass.
    """

    generative = True

    def __init__(
        self,
        widths: list[int] | None = None,
        noise_channels: int = 16,
        frequencies: list[float] | None = None,
        noise_sigma: float = 0.5,
        member_chunk: int | None = None,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        self.widths = [32, 64, 128] if widths is None else list(widths)
        self.frequencies = frequencies
        positive = {
            "widths": self.widths,
            "frequencies": 1 if frequencies is None else list(frequencies),
            "noise_channels": noise_channels,
            "member_chunk": 1 if member_chunk is None else member_chunk,
        }
        for key, value in positive.items():
            if not min(value if isinstance(value, list) else [value], default=0) > 0:
                raise ExframeError(f"CubeSphereUNet's {key} is {value}. It must be above 0, and not empty.")
        if not noise_sigma >= 0:
            raise ExframeError(f"CubeSphereUNet's noise_sigma is {noise_sigma}. It must be at least 0.")
        self.noise_channels, self.noise_sigma = noise_channels, noise_sigma
        self.member_chunk, self.recompute = member_chunk, recompute

    def build(self, description: Description) -> int:
        self.size = size = int(description.layout.get("face_size", 0))
        if 6 * size**2 != len(description.sites) or any("member" in one.dims for one in description.inputs.values()):
            raise ExframeError(
                "CubeSphereUNet needs fields on a cube sphere, as the ERA5 datamodule gives them. "
                "Set model.backbone to another, such as MLP, which takes any data."
            )
        self.missing = {name: one.missing for name, one in sorted(description.inputs.items())}
        inputs = sum(math.prod(one.shape) * (1 + one.missing) for one in description.inputs.values())
        width, positions = self.widths[0], Cube(size).positions()
        finest = max(size / 3, 4)
        frequencies = self.frequencies or np.geomspace(max(finest / 8, 1), finest, 4).round(2).tolist()
        self.encoder = stack(size, inputs, [(width, 1), (width, 1)])
        self.modulator = CubeConv(size, inputs, self.noise_channels * len(frequencies))
        self.perlin = nn.ModuleList(Perlin(positions, frequency, self.noise_sigma) for frequency in frequencies)
        self.mixer = CubeConv(size, width + self.noise_channels, width, kernel=1)
        self.unet = UNet(size, self.widths)
        return width

    def forward(self, batch: Batch) -> torch.Tensor:
        encoded = self.encoder(self._inputs(batch))
        silence = encoded.map(lambda part: part[:, :1].detach().expand(-1, self.noise_channels, -1, -1))
        silence = silence.map(lambda part: torch.zeros_like(part, memory_format=torch.channels_last))
        return self.unet(self.mixer(encoded.join(silence))).cells()

    def members(self, batch: Batch, count: int) -> torch.Tensor:
        inputs = self._inputs(batch)
        encoded, amplitude = self.encoder(inputs).cells(), self.modulator(inputs).cells()
        seeds = reseed(batch["seed"].unsqueeze(1), torch.arange(count, device=encoded.device))
        cells = _CELLS_ON_CPU if encoded.is_cpu else _CELLS_ELSEWHERE
        at_once = self.member_chunk or max(1, cells // encoded.shape[:2].numel())
        chunks = [
            checkpoint(self._chunk, encoded, amplitude, seed, use_reentrant=False)
            if self.recompute and torch.is_grad_enabled()
            else self._chunk(encoded, amplitude, seed)
            for seed in seeds.split(at_once, dim=1)
        ]
        return torch.cat(chunks, dim=2)

    def _inputs(self, batch: Batch) -> Faces:
        flat = {name: batch[name].reshape(*batch[name].shape[:2], -1) for name in self.missing}
        channels = [masked(flat[name]) if missing else flat[name] for name, missing in self.missing.items()]
        return Faces.of(torch.cat(channels, dim=-1), self.size)

    def _chunk(self, encoded: torch.Tensor, amplitude: torch.Tensor, seed: torch.Tensor) -> torch.Tensor:
        """The features (batch, cell, member, F) for `seed` (batch, member)."""
        scales = amplitude.unsqueeze(1).split(self.noise_channels, dim=-1)
        noise = amplitude.new_zeros(())
        for stream, (perlin, scale) in enumerate(zip(self.perlin, scales, strict=True)):
            field = perlin(reseed(seed.flatten(), stream), self.noise_channels).unflatten(0, seed.shape)
            noise = torch.addcmul(noise, scale, field)
        both = torch.cat([encoded.unsqueeze(1).expand(-1, seed.shape[1], -1, -1), noise.to(encoded.dtype)], dim=-1)
        features = self.unet(self.mixer(Faces.of(both.flatten(0, 1), self.size)))
        return features.cells().unflatten(0, seed.shape).transpose(1, 2)
