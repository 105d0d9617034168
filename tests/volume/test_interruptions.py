"""Real processes that are killed, run out of room, or share a job, against a plain run."""

import contextlib
import errno
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import h5py
import pytest
from helpers import TORCHRUN, cli, raw_scan, read_slices, same_slices, write_exchange

from torchbilevel.volume.folder import Folder

SLICES = 40
ONE_AT_A_TIME = ["--memory", "1e-6"]
PROGRAM = [sys.executable, "-m", "torchbilevel"]
pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="it uses Linux's signals and mounts"
)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path, arrays = tmp_path_factory.mktemp("scan") / "scan.h5", raw_scan(SLICES)[0]
    content = write_exchange(path, arrays, chunks=(1, SLICES, 48), compression="gzip").read_bytes()
    yield path
    assert path.read_bytes() == content


@pytest.fixture(scope="module")
def plain(scan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    cli("reconstruct", scan, "-o", folder)
    return folder


@contextlib.contextmanager
def started(*arguments, **environment):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    command = [*PROGRAM, "reconstruct", *arguments]
    # A shell's background jobs ignore Ctrl-C, and their children would too.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, env=os.environ | environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def count(folder):
    return len(list(folder.glob("slices/slice_*.tif")))


def test_killed_at_random_moments(scan, plain, tmp_path):
    moments = random.Random(0)
    for number, goal in (
        (signal.SIGKILL, 0),
        (signal.SIGINT, 1),
        (signal.SIGKILL, 2),
        (signal.SIGTERM, 3),
    ):
        goal += count(tmp_path)
        with started(scan, "-o", tmp_path, *ONE_AT_A_TIME) as process:
            wait_for(
                lambda goal=goal: (tmp_path / ".lock").exists() and count(tmp_path) >= goal, process
            )
            time.sleep(moments.uniform(0, 0.1))
            process.send_signal(number)
            assert "Traceback" not in process.communicate(timeout=60)[1]
            assert process.returncode != 0
        assert len(read_slices(tmp_path)) < SLICES
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("slices/slice_*.tif")}
    cli("reconstruct", scan, "-o", tmp_path, "--overwrite")
    assert same_slices(plain, tmp_path)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not list(tmp_path.rglob("*.partial"))


def test_a_disk_that_fills_at_any_write(scan, plain, tmp_path, monkeypatch):
    arguments = ("reconstruct", scan, "-o", tmp_path, "--hdf5")
    for writes in (
        0,
        1,
        1,
        9,
        33,
        1,
    ):  # the settings, the board, the slices, the preview, the volume
        left = iter(range(writes))

        def fsync(descriptor, left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            assert "No space left on device. Make room" in cli(*arguments, fails=True)
        assert not list(tmp_path.rglob("*.partial"))
    cli(*arguments)
    assert same_slices(plain, tmp_path)
    assert (tmp_path / "volume.h5").exists()


def test_a_real_disk_that_is_too_small(scan, plain, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = 'mount -t tmpfs -o size=500k tmpfs "$0"'
    if not shutil.which("unshare") or subprocess.run([*private, mount, disk]).returncode:
        pytest.skip("a small file system cannot be mounted here")
    script = f'{mount} && "$@"; cp -r "$0" "$0-copy"'
    command = [*PROGRAM, "reconstruct", scan, "-o", disk]
    result = subprocess.run([*private, script, disk, *command], capture_output=True, text=True)
    assert "No space left on device. Make room" in result.stderr
    assert 0 < len(read_slices(tmp_path / "disk-copy")) < SLICES
    cli("reconstruct", scan, "-o", tmp_path / "disk-copy")
    assert same_slices(plain, tmp_path / "disk-copy")


def test_two_runs_cannot_share_a_folder(scan, tmp_path):
    with Folder(tmp_path).locked():
        assert "Another run is writing" in cli("reconstruct", scan, "-o", tmp_path, fails=True)


def test_two_ranks_under_torchrun(scan, plain, tmp_path):
    command = [*TORCHRUN, *PROGRAM[1:], "reconstruct", scan, "-o", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stdout.count(f"holds {SLICES} slices") == 1, result.stderr
    assert same_slices(plain, tmp_path)


SLOW_AGENT = """
import sys
from torch.distributed import run
from torch.distributed.elastic.agent.server import api

begin = api.SimpleElasticAgent.__init__
api.SimpleElasticAgent.__init__ = lambda self, spec, *_, **__: begin(self, spec, 3)
run.main(sys.argv[1:])
"""
SLOW_FIRST_RANK = """
import time
from torchbilevel.cli import main
from torchbilevel.scans import writers

join = writers.join_volumes
writers.join_volumes = lambda *arguments: (time.sleep(8), join(*arguments))
main()
"""


def test_two_machines_finish_a_volume_although_one_outlasts_the_exit_barrier(scan, plain, tmp_path):
    """The barrier is cut from 300 seconds to 3."""
    (tmp_path / "slow.py").write_text(SLOW_FIRST_RANK)
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = [
            "--nnodes=2",
            "--master-addr=127.0.0.1",
            f"--master-port={free.getsockname()[1]}",
        ]
    job = [tmp_path / "slow.py", "reconstruct", scan, "-o", tmp_path / "out", "--hdf5"]
    agents = [
        subprocess.Popen(
            [sys.executable, "-c", SLOW_AGENT, *meeting, f"--node-rank={i}", *job],
            stderr=subprocess.PIPE,
            text=True,
        )
        for i in range(2)
    ]
    errors = [agent.communicate(timeout=300)[1] for agent in agents]
    assert [agent.returncode for agent in agents] == [0, 0], errors
    # An agent may also report at once that the other, on leaving, took their store away.
    waits = re.findall(r"exit barrier\. Elapsed: (\S+)", "".join(errors))
    assert all(float(seconds) < 3 for seconds in waits), errors
    assert len(list(tmp_path.glob("out/volume-parts/*.h5"))) == 2
    with h5py.File((tmp_path / "out").rename(tmp_path / "moved") / "volume.h5") as file:
        assert (file["volume"][:] == list(read_slices(plain).values())).all()
        assert file["detector_rows"][:].tolist() == list(range(SLICES))


def test_a_dead_rank_ends_the_job_and_one_process_finishes_it(scan, plain, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        world = {
            "WORLD_SIZE": "2",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(free.getsockname()[1]),
        }
    arguments = (scan, "-o", tmp_path, *ONE_AT_A_TIME)
    with (
        started(*arguments, RANK="0", **world) as first,
        started(*arguments, RANK="1", **world) as second,
    ):
        wait_for((tmp_path / f"slices/slice_{SLICES // 2:05}.tif").exists, second)
        second.kill()
        assert "Another rank has stopped" in first.communicate(timeout=200)[1]
        assert first.returncode == 1
    cli("reconstruct", scan, "-o", tmp_path)
    assert same_slices(plain, tmp_path)


def test_compressed_frames_are_not_decoded_again_for_each_slab(scan, tmp_path, monkeypatch):
    frames, read = [], h5py.Dataset.__getitem__

    def counting(dataset, selection):
        values = read(dataset, selection)
        frames.append(len(values) * (dataset.name == "/exchange/data"))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    cli("reconstruct", scan, "-o", tmp_path, "--method", "fbp", *ONE_AT_A_TIME)
    assert 40 <= sum(frames) < 4 * 40
