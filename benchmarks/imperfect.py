"""Raw scans with faults, and the error that the command leaves on them. The tests use these too."""

import contextlib
import dataclasses
import io
import math
import tempfile
import tomllib
import warnings
from pathlib import Path

import h5py
import numpy as np
import scipy.ndimage
import tifffile

from torchbilevel.cli import main


def ellipsoids(seed):
    """Six, off the axis: (value, half axes a, b and c, x, y, z, angle), in half detectors."""
    random = np.random.default_rng(seed)
    body = [(1.0, 0.62, 0.5, 3.0, 0.06, -0.04, 0.0, random.uniform(0, 3))]
    turns = np.arange(5) * 2 * math.pi / 5 + random.uniform(0, 1)
    return body + [
        (
            random.choice([-0.6, 0.5, 0.9]),
            *random.uniform(0.07, 0.17, 2),
            random.uniform(0.3, 0.9),
            0.06 + 0.3 * math.cos(turn),
            -0.04 + 0.3 * math.sin(turn),
            random.uniform(-0.4, 0.4),
            random.uniform(0, 3),
        )
        for turn in turns
    ]


def disc(value, radius, x=0.0, y=0.0):
    return (value, radius, radius, 1e3, x, y, 0.0, 0.0)


TUBE = (disc(1.0, 0.9), disc(-1.0, 0.84))
PINS = (disc(400.0, 0.04, 0.2, 0.1), disc(400.0, 0.04, -0.15, -0.2))


@dataclasses.dataclass(frozen=True)
class Scan:
    """Line integrals reach about 1.5. Stripes are shares of their root mean square."""

    bins: int = 128
    views: int = 150
    rows: int = 1
    seed: int = 0
    photons: float = 1e4
    flats: int = 20
    extra: tuple = ()  # more ellipsoids
    fan: int = 0  # 1, or -1 for a stage that turns the other way
    stripes: float = 0.0  # in every bin, and 7.5 times that in one of 25
    drift: float = 0.0  # how much of the stripes changes during the scan
    sag: float = 0.0
    exposure: float = 1.0
    dimmed: tuple = ()  # (first view, how many, to which share)
    jitter: float = 0.0
    lift: float = 0.0
    lean: float = 0.0
    across: bool = False
    lost: int = 0  # views at the end that were never taken

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    @property
    def angles(self):
        return np.arange(self.views) * (2 * math.pi if self.fan else math.pi) / self.views

    def _random(self, purpose):
        return np.random.default_rng([self.seed, purpose])

    def _shifts(self):
        """Those that only move the object are left out, as no method could find them."""
        basis = np.stack([self.angles**0, np.cos(self.angles), np.sin(self.angles)], 1)
        across, along = self._random(1).normal(size=(2, self.views))
        across -= basis @ np.linalg.lstsq(basis, across)[0]
        return self.jitter * across[:, None, None], self.lift * (along - np.median(along))[
            :, None, None
        ]

    def integrals(self):
        """(views, rows, bins)"""
        (across, along), lean, half = self._shifts(), math.radians(self.lean), self.bins / 2
        u = np.arange(self.bins) - (self.bins - 1) / 2 - 1.8 - across
        down = np.arange(self.rows)[:, None] - (self.rows - 1) / 2 - along
        t = (u * math.cos(lean) - down * math.sin(lean)) / half
        z = -(down * math.cos(lean) + u * math.sin(lean)) / half
        angles = self.angles[:, None, None]
        if self.fan:  # with the source 1.5 detectors from the axis
            tilt = np.arctan(t / 3)
            angles, t = self.fan * angles - tilt, t * np.cos(tilt)
        total = 0
        for value, a, b, c, x, y, height, turn in (*ellipsoids(self.seed), *self.extra):
            extent = (a * np.cos(angles - turn)) ** 2 + (b * np.sin(angles - turn)) ** 2
            inside = extent * (1 - ((z - height) / c) ** 2)
            inside = inside - (t - x * np.cos(angles) - y * np.sin(angles)) ** 2
            total = total + 2 * value * a * b * np.sqrt(inside.clip(min=0)) / extent
        return total

    def truth(self, row):
        axis = (np.arange(4 * self.bins) + 0.5) / (2 * self.bins) - 1
        z, image = ((self.rows - 1) / 2 - row) / (self.bins / 2), 0
        for value, a, b, c, x, y, height, turn in (*ellipsoids(self.seed), *self.extra):
            dx, dy, cos, sin = axis - x, -axis[:, None] - y, math.cos(turn), math.sin(turn)
            square = ((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2
            image = image + value * (square + ((z - height) / c) ** 2 < 1)
        return image.reshape(self.bins, 4, self.bins, 4).mean((1, 3)) * 2 / self.bins

    def write(self, path):
        integrals, random = self.integrals(), self._random(2)
        time = (np.arange(self.views) / self.views)[:, None, None]
        shape = 2, 1, self.rows, self.bins
        large = 7.5 * random.choice([-1, 1], shape) * (random.random(shape) < 1 / 25)
        steady, other = random.normal(size=shape) + large
        stripes = steady + self.drift * (other - steady) * time
        size = np.sqrt(np.mean(integrals.clip(max=2) ** 2))
        beam = (
            self.exposure * (1 - self.sag * (3 * time % 1)) * np.exp(-self.stripes * size * stripes)
        )
        for first, count, share in self.dimmed:
            beam[first : first + count] *= share
        random = self._random(3)
        counts = random.poisson(self.photons * beam * np.exp(-integrals)) + 100
        counts[self.views - self.lost :] = 0
        flats = random.poisson(self.photons, (self.flats, self.rows, self.bins)) + 100
        arrays = {"data": counts, "data_white": flats, "data_dark": 100 + 0 * flats[:2]}
        with h5py.File(path, "w") as file:
            for name, array in arrays.items():
                file[f"exchange/{name}"] = (array.swapaxes(1, 2) if self.across else array).astype(
                    "u4"
                )
            file["exchange/theta"] = np.rad2deg(self.angles)
        return path

    @property
    def options(self):
        distances = ["--source-to-axis", 1.5 * self.bins, "--source-to-detector", 3 * self.bins]
        return [*distances, "--bin-size", 2, "--unit", "mm"] if self.fan else []


@dataclasses.dataclass
class Outcome:
    error: float
    output: str
    findings: dict
    images: dict


def run(scan, *options, prior="tv"):
    """Of a scan with rows, three are judged: two near the ends, and one between.

    With the prior tv, only those are solved.
    """
    first = scan.rows // 16
    step = max(1, (scan.rows - 1 - 2 * first) // 2)
    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        arguments = ["reconstruct", scan.write(Path(folder, "scan.h5")), "-o", Path(folder, "out")]
        arguments += ["--slices", f"{first}::{step}", *scan.options, *options]
        arguments += ["--prior", prior] if prior else []
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            main(list(map(str, arguments)), standalone_mode=False)
        paths = sorted(Path(folder, "out/slices").iterdir())
        images = {int(path.stem[-5:]): tifffile.imread(path) for path in paths}
        findings = tomllib.loads(Path(folder, "out/settings.toml").read_text()).get("findings", {})
    return Outcome(error(scan, images), output.getvalue(), findings, images)


def error(scan, images):
    """Of slices by their rows. Metal and the few pixels round it are not judged."""
    judged = 1
    if scan.extra == PINS:
        pins = scan.truth(0) > 20 / scan.bins
        judged = ~scipy.ndimage.binary_dilation(pins, iterations=max(3, scan.bins // 40))
    truth = np.array([scan.truth(row) for row in images]) * judged
    return float(
        np.linalg.norm(np.array([*images.values()]) * judged - truth) / np.linalg.norm(truth)
    )


def reference(scan, name, run=run):
    """The same scan without the fault. A negative object is given its own option instead."""
    fault, shared, kind = FAULTS[name]
    if kind == "negative":
        return run(scan.replace(**fault), "--constraint", "none")
    return run(scan.replace(**shared))


def wall(scan, outcome):
    """The share of a centred tube's value that its wall keeps."""
    inside = scipy.ndimage.binary_erosion(
        scan.replace(extra=TUBE).truth(0) != scan.replace(extra=()).truth(0)
    )
    return float(outcome.images[0][inside].mean() / scan.truth(0)[inside].mean())


# Each fault, the scan to compare it with, and what the terminal must name.
LAYERS = tuple((0.8, 0.3, 0.25, 0.12, 0.1, 0.0, z, 1.0) for z in (-0.6, -0.1, 0.2, 0.6))
NEGATIVE = (disc(-1.8, 0.12, 0.1, 0.0), disc(-0.6, 0.1, -0.55, 0.55))
FAULTS = {
    "stripes": ({"stripes": 0.02}, {}, "stripes"),
    "stripes that drift": ({"stripes": 0.02, "drift": 0.5}, {}, "stripes"),
    "stripes and a centred tube": ({"stripes": 0.02}, {"extra": TUBE}, "stripes"),
    "the beam sags by 20%, with two top-ups": ({"sag": 0.2}, {}, "levels"),
    "views exposed 1.1 times as long": ({"exposure": 1.1}, {}, "levels"),
    "views exposed 1.5 times as long": ({"exposure": 1.5}, {}, "levels"),
    "15 views dimmed to 37%": ({"dimmed": ((70, 15, 0.37),)}, {}, "levels"),
    "15 views blocked": ({"dimmed": ((70, 15, 0.0),)}, {}, "bad-views"),
    "two frames with no beam": ({"dimmed": ((20, 1, 0.0), (90, 1, 0.0))}, {}, "bad-views"),
    "jitter of 2 bins": ({"jitter": 2.0}, {}, "shifts"),
    "jitter along the axis too": (
        {"jitter": 2.0, "lift": 1.5},
        {"rows": 96, "extra": LAYERS},
        "row-shifts",
    ),
    "the axis leans by 1.8°": ({"lean": 1.8}, {"rows": 128}, "lean"),
    "the axis lies across": ({"across": True}, {"rows": 96}, "orientation"),
    "a fan turns the other way": ({"fan": -1}, {"fan": 1}, "direction"),
    "two metal pins": ({"extra": PINS}, {}, "photons"),
    "a negative part": ({"extra": NEGATIVE}, {}, "negative"),
    "stripes, sag, two bad views and jitter": (
        {"stripes": 0.02, "sag": 0.2, "dimmed": ((20, 1, 0.0), (90, 1, 0.0)), "jitter": 2.0},
        {},
        "shifts",
    ),
}
