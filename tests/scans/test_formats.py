"""One scan in every format. A new reader gets its tests by joining WRITERS."""

import collections
import os
import pickle
import warnings

import files
import h5py
import hdf5plugin
import hdf5storage
import mrcfile
import numpy as np
import pytest
import scanners
import scipy.io
import tifffile
import torch
from files import write_h5
from helpers import raw_scan, write_exchange
from oracles import relative_error

import torchbilevel as tb
from torchbilevel.scans import preprocessing

RAW, INTEGRALS = raw_scan(slices=3, views=12, bins=20, photons=50000)
DATA, FLATS, DARKS, THETA = RAW.values()
pytestmark = pytest.mark.filterwarnings("ignore:.*pixels were filled")


def nexus(folder, flats_after=FLATS[:0]):
    stacks = [DARKS, FLATS, DATA, flats_after]
    write_h5(folder / "frames.h5", {"data": np.concatenate(stacks)})
    keys = np.repeat([2, 1, 0, 1], [len(stack) for stack in stacks])
    angles = np.concatenate([np.zeros(10), THETA, np.zeros(len(flats_after))])
    datasets = {
        "entry/instrument/detector/data": h5py.ExternalLink("frames.h5", "data"),
        "entry/instrument/detector/image_key": keys.astype(float),
        "entry/sample/rotation_angle": angles,
        "entry/log": h5py.ExternalLink("absent.h5", "log"),
    }
    return write_h5(folder / "scan.nxs", datasets), {}


def tiff_folder(folder, compression=None):
    (folder := folder / "échantillon [1]").mkdir()
    for name, stack in (("proj", DATA), ("flat", FLATS), ("dark", DARKS)):
        for i, frame in enumerate(stack):
            tifffile.imwrite(
                folder / f"{name}_{i}.TIF", frame, compression=compression, byteorder=">"
            )
    for stray in ("._proj_1.TIF", "Thumbs.db", ".DS_Store"):
        (folder / stray).write_bytes(b"junk")
    np.savetxt(folder / "angles.txt", THETA)
    return folder, {}


def tiff_pages(folder):
    for name, stack in (("a", DATA), ("b", FLATS), ("c", DARKS)):
        tifffile.imwrite(folder / f"{name}.tiff", stack, photometric="minisblack")
    return folder / "a.tiff", {
        "flats": folder / "b.tiff",
        "darks": folder / "c.tiff",
        "angles": "0:180",
    }


def npz(folder):
    np.savez_compressed(
        folder / "s.npz", projections=DATA, flats=FLATS, darks=DARKS, angles=np.deg2rad(THETA)
    )
    return folder / "s.npz", {}


def mat(folder):
    scipy.io.savemat(
        folder / "s.mat", {"scan": {"sino": DATA, "flat": FLATS, "dark": DARKS, "theta": THETA}}
    )
    return folder / "s.mat", {}


def mat_73(folder):
    scan = {"sino": DATA, "flat": FLATS, "dark": DARKS, "theta": THETA}
    hdf5storage.savemat(str(folder / "s.mat"), {"scan": scan}, store_python_metadata=False)
    return folder / "s.mat", {}


def mrc(folder):
    for name, stack in (("s.st", DATA), ("flat.mrc", FLATS), ("dark.mrc", DARKS)):
        mrcfile.write(folder / name, stack)
    np.savetxt(folder / "S.RAWTLT", THETA)
    return folder / "s.st", {"flats": folder / "flat.mrc", "darks": folder / "dark.mrc"}


def ome(folder):
    path, options = tiff_pages(folder)
    with tifffile.TiffWriter(path, ome=True) as file:
        for name, stack in (("overview", FLATS), ("scan", DATA)):
            file.write(stack, photometric="minisblack", metadata={"axes": "ZYX", "Name": name})
    return path, options | {"dataset": "scan"}


def of_a_scanner(write):
    def writer(folder):
        references = {key: value for key, value in tiff_pages(folder)[1].items() if key != "angles"}
        (folder / "scan").mkdir()
        return write(folder / "scan", DATA, step=15.0), references

    return writer


SWAPPED = {name: a.swapaxes(0, 1) if a.ndim == 3 else a for name, a in RAW.items()}
WRITERS = {
    "exchange": lambda f: (write_exchange(f / "s.h5", RAW), {}),
    "exchange, blosc": lambda f: (
        write_exchange(f / "s.H5", RAW, chunks=(1, 3, 20), **hdf5plugin.Blosc()),
        {},
    ),
    "exchange, big-endian floats": lambda f: (write_exchange(f / "s.hdf", RAW, dtype=">f8"), {}),
    "exchange, by slices": lambda f: (write_exchange(f / "s.h5", SWAPPED), {}),
    "nexus": nexus,
    "any hdf5": lambda f: (
        write_h5(f / "s.h5", {"a/w": DATA, "a/x": FLATS, "y": DARKS, "z": THETA}),
        {"dataset": "a/w", "flats": "/a/x", "darks": "y", "angles": "z"},
    ),
    "tiff folder": tiff_folder,
    "tiff folder, lzw": lambda f: tiff_folder(f, "lzw"),
    "tiff pages": tiff_pages,
    "npz": npz,
    "mat": mat,
    "mat 7.3": mat_73,
    "nxtomo, mirrored": lambda f: (files.nxtomo(f / "s.nx", RAW, mirrored=(1, 2)), {}),
    "ome": ome,
    "mrc": mrc,
    **{name: of_a_scanner(write) for name, write in scanners.WRITERS.items()},
}


def read(path, **options):
    with tb.scans.open_scan(path, **options) as scan:
        return scan.sinograms(), scan


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_line_integrals(tmp_path, name):
    path, options = WRITERS[name](tmp_path)
    expected = -np.log((DATA - 100.0) / (FLATS.mean(0) - 100)).swapaxes(0, 1)
    with tb.scans.open_scan(path, **options) as scan:
        assert relative_error(scan.sinograms(), expected) < 1e-5
        assert torch.equal(scan.sinograms([2, 0]), scan.sinograms()[[2, 0]])
        np.testing.assert_allclose(scan.angles.rad2deg(), THETA, atol=1e-9)
        with scan._recording.staged([0, 2], tmp_path) as staged:
            read = preprocessing.sinograms(staged, [2, 0], collections.Counter())
            assert relative_error(read, expected[[2, 0]]) < 1e-5
    assert relative_error(expected, INTEGRALS.swapaxes(0, 1)) < 0.03


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_named(tmp_path, name):
    path, options = WRITERS[name](tmp_path)
    cut = path
    if path.is_dir() or name in scanners.SHEETS:
        cut = sorted((path if path.is_dir() else path.parent).glob("[ps]*3.[tT]*"))[0]
    for keep in (cut.stat().st_size * 2 // 3, 9, 0):
        cut.write_bytes(cut.read_bytes()[:keep])
        with pytest.raises(ValueError, match=cut.name):
            read(path, **options)


@pytest.mark.parametrize("suffix", ["tif", "npy"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["counts", "transmissions", "line-integrals"])
def test_a_single_sinogram_is_recognised_with_a_note(tmp_path, suffix, transposed, kind):
    integrals = raw_scan(1, 30, 64)[1][:, 0]
    transmissions = np.exp(-integrals)
    values = {"counts": (4e4 * transmissions).astype(">u2"), "transmissions": transmissions}.get(
        kind, integrals
    )
    {"tif": tifffile.imwrite, "npy": np.save}[suffix](
        tmp_path / f"s.{suffix}", values.T if transposed else values
    )
    np.savetxt(tmp_path / "a.txt", np.arange(30) * 6)
    (sinogram,), scan = read(tmp_path / f"s.{suffix}", angles=tmp_path / "a.txt")
    assert relative_error(sinogram, integrals) < 1e-3
    assert f"taken as {kind}" in scan.describe()


def test_a_bare_exchange_file_states_each_assumption(tmp_path):
    notes = " ".join(read(write_exchange(tmp_path / "s.h5", {"data": DATA}))[1].notes)
    assert all(flag in notes for flag in ("--angles", "--flats", "--darks", "--kind"))


def test_flats_before_and_after_follow_the_drift(tmp_path):
    steady, _ = read(nexus(tmp_path)[0])
    drifting, _ = read(nexus(tmp_path, flats_after=(FLATS - 100) // 2 + 100)[0])
    expected = np.log(1 - (np.arange(12) + 0.5) / 24)
    np.testing.assert_allclose((drifting - steady).mean((0, 2)), expected, atol=1e-4)


def test_views_binning_and_a_fan_beam(tmp_path):
    path = write_exchange(tmp_path / "s.h5", RAW)
    whole, _ = read(path)
    binned, scan = read(
        path, views="1::3", binning=2, bin_size=0.2, source_to_axis=40, source_to_detector=80
    )
    expected = -(-whole[:2, 1::3]).exp().view(2, 4, 10, 2).mean((0, 3)).log()
    torch.testing.assert_close(binned[0], expected)
    options = {"source_to_axis": 40, "source_to_detector": 80, "bin_size": 0.4}
    assert scan.geometry(9.5) == tb.FanBeam(np.deg2rad(THETA[1::3]), 10, **options)


def test_each_mismatch_names_the_file_and_the_cause(tmp_path):
    folder, _ = tiff_folder(tmp_path)
    np.savetxt(tmp_path / "long.txt", np.arange(15) * 12)
    with pytest.raises(ValueError, match=r"long\.txt has 15 angles, but the scan has 12 views"):
        read(folder, angles=tmp_path / "long.txt")
    tifffile.imwrite(folder / "proj_5.TIF", DATA[5, :2])
    with pytest.raises(ValueError, match=r"proj_5\.TIF has a frame of shape \(2, 20\)"):
        read(folder)
    path, _ = nexus(tmp_path)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"links to frames\.h5"):
        read(path)
    with pytest.raises(ValueError, match="Name one with --dataset"):
        read(write_h5(tmp_path / "two.h5", {"a": DATA, "b": DATA + 1}))
    with pytest.raises(ValueError, match="--kind"):
        read(write_h5(tmp_path / "flat.h5", {"a": np.ones((9, 2, 50))}), angles="0:180")


def test_a_header_that_claims_too_much_is_refused_before_allocating(tmp_path):
    for shape, error in (
        ((10**7, 9, 9), ValueError),
        ((9, 9, 10**6), ValueError),
        ((10**6, 1, 10**5), MemoryError),
    ):
        with h5py.File(tmp_path / "s.h5", "w") as file:
            file.create_dataset("exchange/data", shape, "u2", chunks=(1, 1, 9))
        with pytest.raises(error, match=r"limits|GB"):
            read(tmp_path / "s.h5", kind="counts")
    with (tmp_path / "s.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (9999,) * 3}
        )
    with pytest.raises(ValueError, match="claims shape"):
        read(tmp_path / "s.npy")


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    objects = np.full((4, 4), None)
    np.save(tmp_path / "s.npy", objects)
    np.savez(tmp_path / "s.npz", data=objects)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    for name in ("s.npy", "s.npz"):
        with pytest.raises(ValueError, match=name):
            read(tmp_path / name, angles="0:180")


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if "," not in name and "folder" not in name]
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    """Most changes are in its first and last bytes, where its header and index are."""
    path, options = WRITERS[name](tmp_path)
    content, random = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    for _ in range(int(os.environ.get("TORCHBILEVEL_FUZZ", 6 if name == "mat" else 25))):
        damaged, places = (
            content.copy(),
            (random.beta(0.3, 0.5, 4) * (len(content) - 1)).astype(int),
        )
        damaged[places] = random.choice([0, 255, 127, 45, 57, random.integers(256)], 4)
        path.write_bytes(damaged)
        try:
            with warnings.catch_warnings(action="ignore"):
                outcome = read(path, **options)[0].isfinite().all()
        except (FileNotFoundError, MemoryError, ValueError) as error:
            outcome = str(tmp_path) in str(error) or "--" in str(error) or pytest.fail(repr(error))
        assert outcome
