import pickle
import tomllib

import numpy as np
import pytest
import torch
from helpers import cli, head, raw_scan, read_slices, write_exchange

import torchbilevel as tb
from torchbilevel.learned import files

SINOGRAM, GEOMETRY, _ = head(32, 32)
NEWEST = files.path_of(files.RELEASED[-1])


def changed(path, **changes):
    with np.load(NEWEST) as file:
        np.savez(path, **dict(file) | changes)
    return path


def test_released_weights_never_change_and_stay_small():
    assert {name: files.digest(name) for name in files.RELEASED} == {
        "generated-1": "9358ad3d12937c1f"
    }
    assert sum(path.stat().st_size for path in NEWEST.parent.iterdir()) < 2e6


def test_other_weights_are_used_and_recorded(tmp_path):
    """With a last layer of zeros, the pass leaves FBP as it is."""
    with np.load(NEWEST) as file:
        path = changed(tmp_path / "n.npz", **{"dense.last.weight": 0 * file["dense.last.weight"]})
    options = {"settings": tb.Settings(learned="pass"), "constraint": None, "calibrate": "none"}
    result = tb.reconstruct(SINOGRAM, GEOMETRY, prior=tb.LearnedPrior(path), **options)
    torch.testing.assert_close(result.image, tb.fbp(SINOGRAM, GEOMETRY))
    assert result.settings.network == str(path)


def test_a_job_does_not_go_on_with_other_weights(tmp_path):
    scan, path = write_exchange(tmp_path / "scan.h5", raw_scan(2)[0]), changed(tmp_path / "n.npz")
    command = ["reconstruct", scan, "-o", tmp_path / "out", "--prior=learned", "--network", path]
    cli(*command)
    settings = tomllib.loads((tmp_path / "out/settings.toml").read_text())
    assert settings["network_digest"] == files.digest(str(path))
    (tmp_path / "out/slices/slice_00001.tif").unlink()
    changed(path, **{"sparse.lr": np.zeros(4, "f2")})
    files.ready.cache_clear()  # as in a new process
    assert "no longer holds the weights" in cli(*command, fails=True)
    assert len(read_slices(tmp_path / "out")) == 1


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "is no file"),
        (lambda path: path.write_bytes(b""), "holds no weights"),
        (lambda path: path.write_bytes(NEWEST.read_bytes()[:5000]), "holds no weights"),
        (lambda path: path.write_bytes(pickle.dumps(print)), "holds no weights"),
        (lambda path: changed(path, **{"dense.lr": np.array([print])}), "holds no weights"),
        (lambda path: changed(path, **{"dense.lr": np.array([np.nan])}), "NaN"),
        (lambda path: changed(path, **{"dense.last.weight": np.zeros(3)}), "holds no weights"),
        (lambda path: changed(path, format_version=2), "[Uu]pgrade"),
    ],
)
def test_bad_weights_are_refused(write, message, tmp_path):
    write(tmp_path / "n.npz")
    with pytest.raises((FileNotFoundError, ValueError), match=message):
        tb.reconstruct(SINOGRAM, GEOMETRY, prior=tb.LearnedPrior(tmp_path / "n.npz"))
