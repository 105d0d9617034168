"""Memory and time for whole volumes, and for checkpointed networks. Linux only."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import torch
from cases import HEAD, spread
from timing import heading, row, timed

import torchbilevel as tb


def run_command(arguments):
    """The time and peak memory of torchbilevel, in a process of its own."""
    code = f"from torchbilevel.cli import main\nmain({arguments}, standalone_mode=False)"
    command = [sys.executable, "-c", f"{code}\nfrom timing import *\nprint(peak_memory())"]
    options = {"cwd": Path(__file__).parent, "text": True}
    output, time = timed(lambda: subprocess.check_output(command, **options))
    return time, float(output.split()[-1])


def write_scan(path, slices, views, bins):
    """Compressed frame by frame, as detectors write."""
    transmissions = (-HEAD.sinogram(tb.ParallelBeam(spread(views), bins)) * 4 / bins).exp().numpy()
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        options = {"chunks": (1, slices, bins), **hdf5plugin.Bitshuffle()}
        data = file.create_dataset("exchange/data", (views, slices, bins), "u2", **options)
        for view, values in enumerate(transmissions):
            means = 5000 * values  # so many photons are as good as normal, and quicker to draw
            data[view] = means + np.sqrt(means) * random.standard_normal((slices, bins), np.float32)
        file["exchange/data_white"] = np.full((1, slices, bins), 5000, "u2")
        file["exchange/theta"] = spread(views).rad2deg()


def reconstruct(slices, views, bins, *options):
    with tempfile.TemporaryDirectory() as folder:
        write_scan(f"{folder}/scan.h5", slices, views, bins)
        arguments = ["reconstruct", f"{folder}/scan.h5", "-o", f"{folder}/out", *options]
        time, peak = run_command(arguments)
        planned, last = (
            Path(folder, "out", name).stat().st_mtime for name in ("settings.toml", "preview.png")
        )
    row(
        f"{slices} slices of {bins}², {views} views",
        f"{time:.0f} s",
        f"{(last - planned) / slices:.2f} s",
        f"{peak:.2f} GB",
    )


def train_once(iterations, checkpoint):
    projector = tb.RayProjector(tb.ParallelBeam(spread(30), 256))
    model = tb.nn.UnrolledFIBA(
        projector, iterations, 1e-4, 0.01, prior=tb.TotalVariation(), checkpoint=checkpoint
    )
    stored = {}

    def pack(tensor):
        stored[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        image = model(projector(torch.rand(256, 256)))
    return sum(stored.values()) / image.nbytes


def main():
    heading(
        "Volumes",
        "scan",
        "whole command",
        "each slice, once settings are chosen",
        "peak memory",
    )
    for size in ((50, 60, 256), (500, 60, 256), (64, 1800, 2048, "--memory", "2")):
        reconstruct(*size)
    heading(
        "Images stored for the backward pass of unrolled FIBA-TV",
        "iterations",
        "plain",
        "checkpointed",
    )
    for iterations in (10, 100):
        row(
            iterations,
            *(f"{train_once(iterations, checkpoint):,.0f}" for checkpoint in (False, True)),
        )
