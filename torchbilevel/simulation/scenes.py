"""Random volumes with the edges, pores, grains and textures that real samples have.

They are drawn from formulas alone, so a network that is trained on them has seen no real image.
Lengths are in voxels.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.spatial
import torch
from torch import Tensor

from torchbilevel import _checks

Random = np.random.Generator
Shape = tuple[int, int, int]


def random_scene(shape: Sequence[int], seed: int | tuple[int, ...] = 0) -> Tensor:
    """A random sample in float32, nowhere negative and within the circle that the sides touch.

    It is one or two materials in a body of some outline. A material is overlapping objects whose
    sizes follow a power law, pores, cells, a texture, or plain with a few inclusions.

    Args:
        shape: (slices, rows, columns), or (rows, columns) for one image.
        seed: the same seed gives the same scene.
    """
    if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (slices, rows, columns) or (rows, columns), not {shape}.")
    sides = [_checks.count("A side of shape", side) for side in shape]
    size: Shape = (sides[0] if len(sides) == 3 else 1, sides[-2], sides[-1])
    random = np.random.default_rng(seed)
    is_plain = random.random() < 0.2
    scene = _plain(random, size) if is_plain else _mixture(random, size)
    scene = _in_a_body(random, scene)
    if not is_plain:
        scene = _as_imaged(random, scene)
    scene = scene.clip(min=0) * (_radii(size) < random.uniform(0.93, 1))
    return torch.from_numpy(scene.astype(np.float32)).reshape(sides)


def _between(random: Random, low: float, high: float) -> float:
    """Evenly in the logarithm."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _radii(size: Shape) -> np.ndarray:
    rows, columns = ((np.arange(n) - (n - 1) / 2) / (min(size[1:]) / 2) for n in size[1:])
    return np.hypot(rows[:, None], columns)


def _turned_axes(random: Random, half_axes: Sequence[float]) -> np.ndarray:
    """The matrix that takes an ellipsoid, which is turned at random, to the unit ball."""
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    if random.random() < 0.3:  # samples are often mounted upright
        angle = random.uniform(0, math.pi)
        cos, sin = math.cos(angle), math.sin(angle)
        turn = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    return (turn / np.array(half_axes)[:, None]).astype(np.float32)


def _field(random: Random, size: Shape, length: float, power: float | None = None) -> np.ndarray:
    """Gaussian, with unit deviation: of one size of feature, or with a power law below that size.

    Each frequency of a slice gets one frequency across the slices, so a thin slab costs little.
    """
    down, across = scipy.fft.fftfreq(size[1])[:, None], scipy.fft.rfftfreq(size[2])
    stretch, angle = _between(random, 1, 8) ** (random.random() < 0.4), random.uniform(0, math.pi)
    along = down * math.cos(angle) + across * math.sin(angle)
    other = across * math.cos(angle) - down * math.sin(angle)
    radius = np.hypot(along * math.sqrt(stretch), other / math.sqrt(stretch))
    if power is None:
        amplitude = (radius * length) ** random.choice([0, 1, 2]) * np.exp(
            -((radius * length) ** 2)
        )
    else:
        amplitude = (1 + (radius * length) ** 2) ** (-power / 2)
    amplitude[0, 0] = 0
    spectrum = amplitude * (
        random.normal(size=radius.shape) + 1j * random.normal(size=radius.shape)
    )
    slope = random.normal(size=2) * 0.6 * (random.random() < 0.4)
    upward = radius * random.normal(size=radius.shape) * random.choice([0.7, 0.7, 0.3, 0.1])
    step = np.exp(2j * math.pi * (upward + slope[0] * down + slope[1] * across))
    spectra = np.cumprod([spectrum, *[step] * (size[0] - 1)], 0, np.complex64)
    field = scipy.fft.irfft2(spectra, size[1:])
    return field / (field.std() or 1)


def _texture(random: Random, size: Shape) -> np.ndarray:
    if random.random() < 0.5:
        return _field(random, size, _between(random, 3, 40))
    return _field(random, size, _between(random, 20, 400), random.uniform(0.7, 2.2))


def _objects(
    random: Random, scene: np.ndarray, radii: np.ndarray, values: np.ndarray, *, is_plain: bool
) -> np.ndarray:
    """Ellipsoids, boxes and shells, each of which hides what lay there before it."""
    size = np.array(scene.shape)
    flatness, boxes = _between(random, 1, 8), random.choice([0, 0, 0.3, 1])
    shells, shading = (
        random.choice([0, 0, 0.2, 0.8]),
        random.choice([0, 0.05, 0.2]) * (not is_plain),
    )
    textures = [] if is_plain else [_texture(random, scene.shape) for _ in range(2)]
    roughness = random.choice([0, 0.02, 0.06, 0.15])
    for radius, value in zip(radii, values, strict=True):
        half_axes = radius * flatness ** random.uniform(-0.6, 0.6, 3)
        matrix = _turned_axes(random, half_axes.tolist())
        is_box = random.random() < boxes
        inverse = np.linalg.inv(matrix)
        reach = np.abs(inverse).sum(1) if is_box else np.linalg.norm(inverse, axis=1)
        middle = random.uniform(-0.7 * reach * [1, 0, 0], size + 0.7 * reach * [1, 0, 0])
        low, high = ((middle + sign * (reach + 1)).clip(0, size).astype(int) for sign in (-1, 1))
        box = tuple(map(slice, low, high))
        z, y, x = (
            g.astype(np.float32) + np.float32(0.5 - m)
            for g, m in zip(np.ogrid[box], middle, strict=True)
        )
        a, b, c = (row[0] * z + row[1] * y + row[2] * x for row in matrix)
        depth = np.maximum(np.maximum(a * a, b * b), c * c) if is_box else a * a + b * b + c * c
        inside = value + shading * random.normal() * b
        if textures and roughness:
            inside += roughness * random.random() * 2 * textures[random.integers(2)][box]
        if random.random() < shells:
            inside = np.where(depth > random.uniform(0.4, 0.92), random.choice(values), inside)
        np.copyto(scene[box], inside, where=depth < 1)
    return scene


def _plain(random: Random, size: Shape) -> np.ndarray:
    """Large uniform regions, in which a network must learn to leave no specks."""
    count, base = int(_between(random, 1, 60)) - 1, random.uniform(0.2, 0.7)
    radii = np.sort(np.exp(random.uniform(math.log(1.5), math.log(size[1] / 3 + 2), count)))[::-1]
    values = base + random.choice([-1, 1], count) * np.exp(random.uniform(-3.5, -0.3, count))
    return _objects(random, np.full(size, base, np.float32), radii, values.clip(0), is_plain=True)


def _heap(random: Random, size: Shape) -> np.ndarray:
    """The dead leaves of Matheron, whose sizes follow a power law as those in real images do."""
    least, power = _between(random, 1.5, 12), random.uniform(1, 2.2)
    most = least * _between(random, 1.5, 40)
    shares = random.random(500)
    radii = (least**-power + shares * (most**-power - least**-power)) ** (-1 / power)
    filled = np.cumsum(2 * radii**2 * (radii + 1) / (radii + size[0] / 2)) / (size[1] * size[2])
    radii = radii[: 1 + np.searchsorted(filled, _between(random, 0.3, 4))]
    radii = np.sort(radii)[::-1] if random.random() < 0.5 else radii
    values = random.random(len(radii) + 1)
    if random.random() < 0.5:  # a few materials, one of which may be air
        materials = random.random(random.integers(2, 5))
        materials[0] *= random.random() < 0.5
        values = np.append(materials[1], random.choice(materials, len(radii)))
    return _objects(random, np.full(size, values[0], np.float32), radii, values[1:], is_plain=False)


def _pores(random: Random, size: Shape) -> np.ndarray:
    """A random field that is cut at a level, or about one, which leaves walls and cracks."""
    field = _field(random, size, _between(random, 8, 80))
    field += random.choice([0, 0.1, 0.3]) * _texture(random, size)
    field -= random.normal() * 0.6
    solid = np.abs(field) < random.uniform(0.08, 0.6) if random.random() < 0.4 else field > 0
    low, high = random.random() * 0.6 * (random.random() < 0.6), random.uniform(0.6, 1)
    return np.where(solid ^ (random.random() < 0.3), np.float32(high), np.float32(low))


def _cells(random: Random, size: Shape) -> np.ndarray:
    """Grains, foam, wood or bundles of fibres: long cells round scattered or ordered points."""
    pitch, side = _between(random, 7, 50), max(size[1:])
    line = np.arange(-side, side + pitch, pitch)
    seeds = np.stack(np.meshgrid(line, line), -1).astype(float)
    seeds[::2, :, 0] += pitch / 2 * (random.random() < 0.6)
    seeds = seeds.reshape(-1, 2) + random.normal(size=(len(line) ** 2, 2)) * pitch * _between(
        random, 0.03, 0.5
    )
    seeds = seeds[random.random(len(seeds)) > random.choice([0, 0, 0.3])]
    angle, squeeze = random.uniform(0, math.pi), _between(random, 1, 3) ** (random.random() < 0.5)
    cos, sin = math.cos(angle), math.sin(angle)
    places = (np.moveaxis(np.indices(size[1:]), 0, -1) - side / 2) @ [
        [cos / squeeze, sin],
        [-sin / squeeze, cos],
    ]
    distances, owners = scipy.spatial.KDTree(np.append(seeds, [[side, side]] * 2, 0)).query(
        places, 2
    )
    wall = (distances[..., 1] - distances[..., 0]) / pitch < _between(random, 0.06, 0.4)
    wall |= distances[..., 0] > pitch * random.choice([random.uniform(0.25, 0.55), 9])
    inside, between = random.permutation([random.random() * 0.5 * (random.random() < 0.7), 0.8])
    values = inside + random.choice([0, 0.05, 0.2]) * random.normal(size=owners.max() + 1)
    image = np.where(wall, between, values[owners[..., 0]]).astype(np.float32)
    lean = random.normal(size=2) * random.choice([0.05, 0.3, 1])
    return _bent(random, np.broadcast_to(image, size), lean)


def _bent(
    random: Random, scene: np.ndarray, lean: Sequence[float] | np.ndarray = (0, 0)
) -> np.ndarray:
    """With each voxel moved by a smooth random field, so that no outline is a formula's."""
    slices, rows, columns = scene.shape
    length = _between(random, 12, 150)
    reach = length * _between(random, 0.005, 0.05)
    heights = np.arange(slices)[:, None, None] - slices / 2
    grids = np.arange(columns) + 0.5, np.arange(rows)[:, None] + 0.5
    places = [
        (grid + slope * heights + reach * _field(random, scene.shape, length)) * 2 / count - 1
        for grid, slope, count in zip(grids, lean, (columns, rows), strict=True)
    ]
    bent = torch.nn.functional.grid_sample(
        torch.tensor(scene, dtype=torch.float32, device="cpu")[:, None],
        torch.from_numpy(np.stack(places, -1)).float(),
        padding_mode="reflection",
        align_corners=False,
    )
    return bent[:, 0].numpy()


def _cloud(random: Random, size: Shape) -> np.ndarray:
    return 0.5 + 0.4 * np.tanh(_texture(random, size) * _between(random, 0.2, 2))


def _material(random: Random, size: Shape) -> np.ndarray:
    kind = (_heap, _pores, _cells, _cloud, _plain)[
        random.choice(5, p=[0.42, 0.23, 0.17, 0.08, 0.1])
    ]
    scene = kind(random, size)
    return _bent(random, scene) if kind in (_heap, _plain) and random.random() < 0.6 else scene


def _mixture(random: Random, size: Shape) -> np.ndarray:
    """One material, or two side by side, or one as a faint pattern within the other."""
    scene, lot = _material(random, size), random.random()
    if lot < 0.25:
        regions = _field(random, size, _between(random, 60, 300)) > random.normal() * 0.5
        scene = np.where(regions, scene, _material(random, size))
    elif lot < 0.45:
        scene = scene * (1 + _between(random, 0.1, 0.8) * (_material(random, size) - 0.5))
    if random.random() < 0.6:
        grain = _between(random, 0.01, 0.15) * _texture(random, size)
        scene = scene + grain * (scene if random.random() < 0.6 else 0.5)
    if random.random() < 0.4:
        scene = scene * (1 + _between(random, 0.03, 0.25) * _field(random, size, 2 * size[1]))
    return scene + _between(random, 0.1, 1.5) * (random.random() < 0.3)


def _in_a_body(random: Random, scene: np.ndarray) -> np.ndarray:
    """With air round it, unless it fills the field, and sometimes with a skin or in a tube."""
    size: Shape = scene.shape
    if random.random() < 0.35:
        return scene
    half_axes = [_between(random, 0.7, 10), *random.uniform(0.55, 0.95, 2)]
    z, y, x = (
        (g - (n - 1) / 2) / (min(size[1:]) / 2)
        for g, n in zip(np.ogrid[tuple(map(slice, size))], size, strict=True)
    )
    angle, height = random.uniform(0, math.pi), random.uniform(-0.6, 0.6)
    along, across = (
        x * math.cos(angle) + y * math.sin(angle),
        y * math.cos(angle) - x * math.sin(angle),
    )
    power = random.choice([2, 2, 2, 8])
    depth = (
        (z / half_axes[0] + height) ** power
        + (along / half_axes[1]) ** power
        + (across / half_axes[2]) ** power
    ) ** (1 / power)
    if random.random() < 0.35:
        depth = depth + random.uniform(0.02, 0.12) * _field(random, size, _between(random, 30, 200))
    if random.random() < 0.35:
        skin = depth > 1 - _between(random, 0.02, 0.15)
        scene = np.where(skin, scene.mean() * _between(random, 1.2, 6), scene)
    return scene * (depth < 1)


def _as_imaged(random: Random, scene: np.ndarray) -> np.ndarray:
    """No instrument is sharp, and real matter has grain below any resolution."""
    if random.random() < 0.7:
        width = _between(random, 0.5, 2.5)
        scene = scipy.ndimage.gaussian_filter(
            scene.astype(np.float32), width, mode="nearest", truncate=3
        )
    if random.random() < 0.5:
        grain = _field(random, scene.shape, _between(random, 2, 8))
        inside = scene > 0.02 * scene.max() if random.random() < 0.6 else 1
        scene = scene + _between(random, 0.03, 0.3) * scene.std() * grain * inside
    return scene
