"""The generative U-Net on the cube sphere of Collard et al. (2025)."""

from .network import CubeSphereUNet

__all__ = ["CubeSphereUNet"]
