"""The command on slices that depend on each other: a cone beam, and the prior across slices."""

import subprocess
import tomllib
import warnings

import numpy as np
import pytest
from helpers import TORCHRUN, cli, cone_beam, read_slices, same_slices, spread
from oracles import relative_error

import torchbilevel as tb
from torchbilevel import _memory
from torchbilevel.simulation import Ellipsoids, add_noise

LONG = Ellipsoids(
    tuple((*e[:3], 1.5 * e[3], *e[4:6], 1.5 * e[6], e[7]) for e in Ellipsoids.random(5).ellipsoids)
)
CONE = ["--beam=cone", "--source-to-axis=80", "--source-to-detector=160", "--bin-size=2"]
SCANS = {
    "cone": (cone_beam(32, 20, rows=40), None, CONE),
    "parallel": (tb.ParallelBeam(spread(16), 32), 40, []),
}


def volume(folder):
    return np.stack(list(read_slices(folder).values()))


def recorded(folder):
    return tomllib.loads((folder / "settings.toml").read_text(encoding="utf-8"))


@pytest.fixture(scope="module", params=SCANS)
def job(request, tmp_path_factory):
    """The command without its folder, the folder of a run in slabs of 10, and the truth."""
    (geometry, slices, options), folder = SCANS[request.param], tmp_path_factory.mktemp("slabs")
    data = add_noise(LONG.sinogram(geometry, slices=slices), 0.05, ndim=3)
    np.savez(folder / "scan.npz", data=data.transpose(0, 1), angles=geometry.angles)
    command = ["reconstruct", folder / "scan.npz", *options, "--learned=steps"]
    assert "Warning" not in cli(*command, "--slab", 10, "-o", folder / "out")
    return command, folder / "out", LONG.image(geometry, slices=slices)


def test_slabs_leave_no_seam_and_beat_single_slices(job, tmp_path):
    command, folder, truth = job
    cli(*command, "-o", tmp_path / "whole")
    assert [recorded(tmp_path / "whole")[key] for key in ("prior", "slab")] == ["learned", 40]
    errors = [relative_error(volume(f), truth) for f in (folder, tmp_path / "whole")]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
    seams = [
        relative_error(volume(f)[[9, 10, 19, 20, 29, 30]], truth[[9, 10, 19, 20, 29, 30]])
        for f in (folder, tmp_path / "whole")
    ]
    assert seams[0] == pytest.approx(seams[1], rel=0.03)
    cli(*command, "--prior", "tv", "-o", tmp_path / "flat")
    assert errors[1] < 0.9 * relative_error(volume(tmp_path / "flat"), truth)


def test_a_slice_depends_on_the_recorded_settings_alone(job, tmp_path):
    command, folder, _ = job
    cli(*command, "--slab", 10, "--slices", "8:30:7", "-o", tmp_path / "few")
    few, whole = read_slices(tmp_path / "few"), read_slices(folder)
    assert len(few) == 4
    assert all(np.array_equal(few[name], whole[name]) for name in few)

    again = [*command[:2], "--config", folder / "settings.toml", "-o", tmp_path / "again"]
    (tmp_path / "again/slices").mkdir(parents=True)
    (tmp_path / "again/settings.toml").write_bytes((folder / "settings.toml").read_bytes())
    for name in list(whole)[:13]:
        (tmp_path / "again/slices" / name).write_bytes((folder / "slices" / name).read_bytes())
    if "--beam=cone" in command:
        subprocess.run([*TORCHRUN, "-m", "torchbilevel", *again], check=True, capture_output=True)
    else:
        cli(*again)
    assert same_slices(tmp_path / "again", folder)


def test_slabs_follow_the_memory_and_what_cannot_fit_is_refused_at_once(job, tmp_path, monkeypatch):
    command = [*job[0], "--prior", "tv3d", "--weight", 0.1, "--calibrate", "none"]
    cli(*command, "--memory", 0.0022, "-o", tmp_path / "small")
    assert recorded(tmp_path / "small")["slab"] < 40
    assert "--binning" in cli(*command, "--memory", 1e-4, "-o", tmp_path / "none", fails=True)
    monkeypatch.setattr(_memory, "total", lambda: 10**6)
    assert "A slab of 8 slices" in cli(*command, "-o", tmp_path / "none", fails=True)
    assert not (tmp_path / "none").exists()


def test_another_prior_overrules_the_recorded_one_and_its_slab(job, tmp_path):
    command, folder, _ = job
    cli(
        *command[:2],
        "--config",
        folder / "settings.toml",
        "--prior",
        "tv",
        "--slices",
        20,
        "-o",
        tmp_path,
    )
    assert ("slab" in recorded(tmp_path)) == ("--beam=cone" in command)


def test_fdk_and_binning_in_slabs(tmp_path):
    geometry = SCANS["cone"][0]
    data = LONG.sinogram(geometry)
    np.savez(tmp_path / "scan.npz", data=data.transpose(0, 1), angles=geometry.angles)
    command = ["reconstruct", tmp_path / "scan.npz", *CONE, "--center", 15.5, "--calibrate", "none"]
    cli(*command, "--method", "fbp", "--slab", 9, "-o", tmp_path / "fdk")
    assert relative_error(volume(tmp_path / "fdk"), tb.fbp(data, geometry)) < 1e-3
    cli(*command, "--binning", 2, "--slices", "5:11", "-o", tmp_path / "binned")
    assert list(read_slices(tmp_path / "binned")) == [f"slice_0000{i}.tif" for i in (4, 6, 8)]


def test_metal_far_from_the_sources_level_is_found(tmp_path):
    cone, pin = cone_beam(24, 24, widths=10 / 3), (300.0, 0.1, 0.1, 0.1, 0.2, 0.1, 0.45, 0.0)
    integrals = Ellipsoids((*LONG.ellipsoids[:1], pin)).sinogram(cone).transpose(0, 1) / 8
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-integrals.numpy()))
    np.savez(tmp_path / "scan.npz", data=counts, flat=np.full((24, 24), 1e4), angles=cone.angles)
    with warnings.catch_warnings(action="always"):
        shown = cli("reconstruct", tmp_path / "scan.npz", *CONE, "-o", tmp_path / "out")
    assert "count as opaque (--calibrate no-photons)" in shown
    assert (
        relative_error(
            volume(tmp_path / "out")[12:] * 8, Ellipsoids(LONG.ellipsoids[:1]).image(cone)[12:]
        )
        < 0.15
    )


def test_distances_alone_mean_a_fan_with_a_note(tmp_path):
    np.savez(tmp_path / "tall.npz", data=np.ones((9, 40, 32)), angles=np.arange(9) * 40)
    np.savez(tmp_path / "flat.npz", data=np.ones((9, 3, 32)), angles=np.arange(9) * 40)
    tall, flat = (cli("info", tmp_path / f"{name}.npz", *CONE[1:]) for name in ("tall", "flat"))
    assert "fan, 80" in tall
    assert "give --beam cone" in tall
    assert "--beam cone" not in flat
    assert "needs --source-to-axis" in cli(
        "info", tmp_path / "tall.npz", "--beam", "cone", fails=True
    )
