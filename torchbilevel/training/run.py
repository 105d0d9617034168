"""A whole training run: the dense network, and from it the sparse one."""

import concurrent.futures
import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import tomli_w
import torch

from torchbilevel import _files
from torchbilevel.learned import files
from torchbilevel.learned.network import Network
from torchbilevel.monitoring.board import Board
from torchbilevel.simulation.scenes import random_scene
from torchbilevel.training import dense, sparse
from torchbilevel.training.config import Stage, Training
from torchbilevel.training.muon import Muon
from torchbilevel.training.scans import Scenes

NETWORK_FILE = "network.npz"
_LOGGED, _SAVED = 50, 250  # steps from one time to the next
_WARM_UP, _COOLING = 100, 0.7  # in steps, and as a share of the run
_FOR_ADAM = 0.1  # of Muon's stepsize
_LONGEST_GRADIENT = 2.0  # times the recent ones


def run(config: Training, folder: Path, say: Callable[[str], object]) -> Path:
    """Two processes of one thread each, so that the weights do not depend on the machine's size.

    After an interruption, the same call goes on from the last checkpoint.
    """
    scenes = _scenes(config)
    _begin(config, folder)
    spawning = multiprocessing.get_context("spawn")
    with _one_thread(), concurrent.futures.ProcessPoolExecutor(1, spawning) as pool:
        say(f"Training the dense network. TensorBoard shows the progress in {folder}.")
        first = pool.submit(_train_dense, config, folder)
        examples = _examples(sparse, scenes, config, config.sparse)
        dense_network = Network()
        dense_network.load_state_dict({k: torch.from_numpy(v) for k, v in first.result().items()})
        say("Training the sparse network.")
        network = (
            files.read(config.start).sparse
            if config.start
            else _for_steps(dense_network, config.passes)
        )
        _fit(sparse, network, examples, config.sparse, config.seed, folder)
    files.save(files.Networks(dense_network, network), folder / NETWORK_FILE)
    return folder / NETWORK_FILE


def _begin(config: Training, folder: Path) -> None:
    text, path = (
        tomli_w.dumps(config.model_dump(exclude_none=True)).encode(),
        folder / "config.toml",
    )
    if config.start:
        files.read(config.start)
    if (
        folder.is_dir()
        and any(folder.iterdir())
        and not (path.exists() and path.read_bytes() == text)
    ):
        raise FileExistsError(f"{folder} holds something other than this training. Choose another.")
    folder.mkdir(parents=True, exist_ok=True)
    _files.write_bytes(path, text)


def _scenes(config: Training) -> Scenes:
    if config.slices is None:
        return random_scene
    from torchbilevel.training.own_slices import OwnSlices

    return OwnSlices(Path(config.slices))


def _train_dense(config: Training, folder: Path) -> dict[str, np.ndarray]:
    with _one_thread():
        torch.manual_seed(config.seed)
        network = files.read(config.start).dense if config.start else Network()
        examples = _examples(dense, _scenes(config), config, config.dense)
        _fit(dense, network, examples, config.dense, config.seed, folder)
    return {key: value.numpy() for key, value in network.state_dict().items()}


def _for_steps(trained: Network, passes: int) -> Network:
    """The dense network already removes noise, but its clues mean something else here."""
    network, state = Network(passes), trained.state_dict()
    state |= {f"levels.{k}.weight": state["levels.0.weight"] for k in range(passes)}
    network.load_state_dict(state | {"lr": network.lr.detach()})
    with torch.no_grad():
        network.images.weight[:, 1:3] = 0
    return network


def _examples(kind: ModuleType, scenes: Scenes, config: Training, stage: Stage) -> list[Any]:
    randoms = (np.random.default_rng([config.seed, kind is dense, i]) for i in range(stage.scenes))
    return [example for random in randoms for example in kind.examples(scenes, random, config.size)]


def _fit(
    kind: ModuleType, network: Network, examples: list[Any], stage: Stage, seed: int, folder: Path
) -> None:
    name = kind.__name__.rpartition(".")[2]
    network.to(memory_format=torch.channels_last)
    plain = [network.last.weight, network.lr]
    matrices = [weight for weight in network.parameters() if all(weight is not p for p in plain)]
    optimizers = Muon(matrices, stage.lr), torch.optim.Adam(plain, stage.lr * _FOR_ADAM)
    parts: list[Any] = [network, *optimizers]
    checkpoint = folder / f"{name}-checkpoint.pt"
    done, usual, losses = 0, 1.0, []
    if checkpoint.exists():
        done, usual, *states = torch.load(checkpoint, weights_only=True)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    with contextlib.closing(Board(folder / "tensorboard" / name)) as board:
        for step in range(done + 1, stage.steps + 1):
            share = min(step / _WARM_UP, (1 - (step - 1) / stage.steps) / _COOLING, 1)
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
            random = np.random.default_rng([seed, 2 + (kind is dense), step])
            chosen = [examples[i] for i in random.integers(len(examples), size=stage.batch)]
            network.zero_grad()
            (loss := kind.batch_loss(network, chosen, random)).backward()
            longest = _LONGEST_GRADIENT * usual
            length = torch.nn.utils.clip_grad_norm_(
                network.parameters(), longest, error_if_nonfinite=True
            )
            usual += (min(float(length), longest) - usual) / 20
            for optimizer in optimizers:
                optimizer.step()
            losses.append(loss.item())
            if step % _LOGGED == 0 or step == stage.steps:
                board.scalars(
                    {"iteration": step, "loss": float(np.mean(losses)), "lr": share * stage.lr}
                )
                losses.clear()
            if step % _SAVED == 0 or step == stage.steps:
                with _files.atomic(checkpoint) as file:
                    torch.save([step, usual, *(part.state_dict() for part in parts)], file)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
