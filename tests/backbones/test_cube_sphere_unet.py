import copy
import dataclasses

import numpy as np
import pytest
import torch
from cubes import cube_batch, cube_description
from scipy import stats
from scipy.spatial import KDTree
from torch import nn

from exframe.backbones import CubeSphereUNet
from exframe.backbones.cube_sphere_unet.faces import Faces, Halo
from exframe.backbones.cube_sphere_unet.layers import CubeConv
from exframe.backbones.cube_sphere_unet.perlin import Perlin
from exframe.errors import ExframeError
from exframe.sphere.cube import Cube

QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
MIRROR = np.diag([1, 1, -1])


def built(size=4, channels=3, **settings):
    torch.manual_seed(0)
    description = cube_description(size, channels)
    backbone = CubeSphereUNet(**{"widths": [4, 6, 8], "noise_channels": 2, **settings})
    backbone.build(description)
    return backbone, cube_batch(description)


def moved(size, matrix):
    """The cell that each cell comes from when the globe is moved, found from positions alone."""
    positions = Cube(size).positions()
    distance, origin = KDTree(positions @ matrix.T).query(positions)
    assert distance.max() < 1e-12
    return origin


def with_kernels(module, change, which):
    module = copy.deepcopy(module)
    for layer in module.modules():
        if isinstance(layer, CubeConv):
            weight = getattr(layer, which).weight
            weight.data = change(weight.data)
    return module


@pytest.mark.parametrize("depth", range(1, 9))
def test_a_smooth_field_stays_smooth_when_padded(depth):
    positions = torch.tensor(Cube(12).positions())
    # The position is itself a smooth field, and any wrong cell shows in it. The second field is its negative.
    plain = Faces.of(torch.stack([positions, -positions]), 12)
    for padded, part in zip(Halo(12, depth)(plain), plain, strict=True):
        assert torch.equal(padded[..., depth:-depth, depth:-depth], part)
        for axis in (2, 3):
            assert padded.diff(dim=axis).norm(dim=1).max() < 1.3 * np.pi / 24
            edges = padded.narrow(5 - axis, depth, 12).diff(dim=axis).norm(dim=1)
            assert edges.min() > 0.7 * np.pi / 24


def test_a_layer_has_the_right_gradients():
    cells = torch.randn(2, 54, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(0)
    layer = CubeConv(3, 2, 3, dilation=2).double()

    def through(cells, slope):
        return torch.func.functional_call(layer, {"slope": slope}, (Faces.of(cells, 3),)).cells()

    slope = torch.tensor([0.25, -0.5, 1.5], dtype=torch.float64)
    assert torch.autograd.gradcheck(through, (cells.requires_grad_(), slope.requires_grad_()), fast_mode=True)


def test_a_quarter_turn_of_the_globe_turns_the_features():
    backbone, batch = built(size=16)
    origin = moved(16, QUARTER_TURN)
    turned = {"fields": batch["fields"][:, origin]}
    expected = backbone(batch)[:, origin]
    # The equatorial faces change places, but each polar face turns under its kernel, which must turn with it.
    follower = with_kernels(backbone, lambda weight: weight.rot90(-1, (2, 3)), "poles")
    torch.testing.assert_close(follower(turned), expected)
    assert not torch.allclose(backbone(turned), expected, atol=1e-4)


def test_the_poles_share_a_mirrored_kernel():
    backbone, batch = built(size=8)
    origin = moved(8, MIRROR)
    follower = with_kernels(backbone, lambda weight: weight.flip(2), "equator")
    torch.testing.assert_close(follower({"fields": batch["fields"][:, origin]}), backbone(batch)[:, origin])


def test_the_default_is_the_papers_network():
    backbone = CubeSphereUNet()
    assert backbone.build(cube_description(32, channels=27)) == 32
    convolutions = [module for module in backbone.modules() if isinstance(module, nn.Conv2d)]
    decoder = 2 * (32 * 12 + 12)
    assert sum(p.numel() for module in convolutions for p in module.parameters()) + decoder == 1_102_872
    layers = [layer.equator for layer in backbone.unet.modules() if isinstance(layer, CubeConv)]
    assert [layer.dilation[0] for layer in layers] == [1, 2, 1, 4, 8, 1, 2, 4, 1, 2, 1]


@pytest.mark.parametrize(("size", "widths"), [(1, [4, 4]), (5, [3, 4, 5, 6]), (6, [5])])
def test_any_face_size_and_depth(size, widths):
    backbone, batch = built(size, widths=widths)
    assert backbone.members(batch, 3).shape == (2, 6 * size**2, 3, widths[0])
    assert backbone(batch).shape == (2, 6 * size**2, widths[0])
    backbone.members(batch, 3).sum().backward()
    assert all(parameter.grad is not None for parameter in backbone.parameters())


def test_members_differ_but_not_by_batch_or_chunk():
    backbone, batch = built()
    members = backbone.members(batch, 7)
    assert torch.pdist(members.transpose(1, 2).reshape(14, -1)).min() > 1e-2
    backbone.member_chunk = 2
    alone = backbone.members({key: value[1:] for key, value in batch.items()}, 5)
    torch.testing.assert_close(alone, members[1:, :, :5])


def test_the_encoder_runs_once_and_the_unet_in_chunks():
    backbone, batch = built(member_chunk=4)
    calls = []
    for name in ("encoder", "modulator", "unet"):
        getattr(backbone, name).register_forward_hook(lambda _, x, y, n=name: calls.append((n, len(y.poles) // 2)))
    backbone.members(batch, 10)
    assert calls == [("encoder", 2), ("modulator", 2), ("unet", 8), ("unet", 8), ("unet", 4)]


def test_recomputing_gives_the_same_gradients():
    gradients = []
    for recompute in (False, True):
        backbone, batch = built(recompute=recompute, member_chunk=2)
        backbone.members(batch, 3).square().sum().backward()
        gradients.append([parameter.grad for parameter in backbone.parameters()])
    torch.testing.assert_close(*gradients)


def test_mixed_precision_and_other_devices():
    backbone, batch = built()
    with torch.autocast("cpu", torch.bfloat16):
        members = backbone.members(batch, 2)
    members.float().sum().backward()
    torch.testing.assert_close(members.float(), backbone.members(batch, 2), atol=0.1, rtol=0.05)
    assert backbone.to("meta").members({key: value.to("meta") for key, value in batch.items()}, 2).is_meta


def test_noise_has_no_seams():
    positions = Cube(32).positions()
    fields = Perlin(positions, 4, 0.5)(torch.arange(8), 16).transpose(0, 1).flatten(1).numpy()
    first, second = KDTree(positions).query_pairs(np.pi / 64 * 1.02, output_type="ndarray").T
    slope = (fields[first] - fields[second]).std(1) / np.linalg.norm(positions[first] - positions[second], axis=1)
    across = first // 32**2 != second // 32**2
    assert across.sum() >= 12 * 32
    assert slope[across].mean() == pytest.approx(slope[~across].mean(), rel=0.1)
    # Unrelated values in touching cells would give a slope near 30.
    assert slope.max() < 15


def test_noise_is_standardised_and_its_tails_grow_with_sigma():
    bounded, heavy = (Perlin(Cube(8).positions(), 8, sigma)(torch.arange(50), 8).numpy() for sigma in (0, 0.5))
    assert [bounded.std(), heavy.std()] == pytest.approx([1, 1], abs=0.03)
    assert abs(heavy.mean()) < 0.01
    assert stats.kurtosis(bounded, axis=None) < 0 < 1 < stats.kurtosis(heavy, axis=None)
    assert abs(np.corrcoef(heavy[:25].ravel(), heavy[25:].ravel())[0, 1]) < 0.02


def test_other_data_and_bad_settings_are_refused():
    with pytest.raises(ExframeError, match="cube sphere.*MLP"):
        CubeSphereUNet().build(dataclasses.replace(cube_description(), layout={}))
    with pytest.raises(ExframeError, match="widths"):
        CubeSphereUNet(widths=[])
