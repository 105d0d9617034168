import numpy as np
import pytest
import tifffile
import torch
from helpers import ROOT, cli, head

import torchbilevel as tb
from torchbilevel.learned import files
from torchbilevel.learned.network import Network
from torchbilevel.training import config, dense, run, sparse
from torchbilevel.training.own_slices import OwnSlices

TINY = """
size = 32
passes = 2
dense = { scenes = 2, steps = 3, batch = 2, lr = 0.02 }
sparse = { scenes = 1, steps = 2, batch = 1, lr = 0.01 }
"""


def test_the_shipped_config_loads():
    assert config.load(ROOT / "configs/learned-prior.toml").slices is None


def test_a_scene_depends_on_its_seed_alone():
    one, same, other = (tb.simulation.random_scene((4, 48, 48), seed) for seed in (1, 1, 2))
    assert torch.equal(one, same)
    assert not torch.equal(one, other)
    assert one.shape == (4, 48, 48)
    assert one.min() >= 0


def test_the_command_trains_on_own_slices_and_its_result_can_be_used(tmp_path):
    (tmp_path / "tiny.toml").write_text(TINY)
    (tmp_path / "own").mkdir()
    for number, image in enumerate(tb.simulation.random_scene((12, 80, 80), 3)):
        tifffile.imwrite(tmp_path / f"own/{number}.tif", image.numpy())
    command = ["train", tmp_path / "tiny.toml", "-o", tmp_path / "run"]
    assert "network.npz" in cli(*command, "--slices", tmp_path / "own")
    assert any((tmp_path / "run/tensorboard/sparse").iterdir())
    sinogram, geometry, _ = head(32, 12)
    result = tb.reconstruct(sinogram, geometry, prior=tb.LearnedPrior(tmp_path / "run/network.npz"))
    assert result.history.rows == result.settings.iterations + 3
    assert "something other than this training" in cli(*command, fails=True)


def test_an_interrupted_stage_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    stage = config.Stage(scenes=1, steps=4, batch=2, lr=0.02)
    examples = dense.examples(tb.simulation.random_scene, np.random.default_rng(0), 32)
    monkeypatch.setattr(run, "_SAVED", 2)

    def trained(folder):
        torch.manual_seed(0)
        run._fit(dense, network := Network(), examples, stage, 0, tmp_path / folder)
        return network.state_dict()

    unbroken, losses, batch_loss = trained("unbroken"), iter(range(3)), dense.batch_loss
    with monkeypatch.context() as patch, pytest.raises(StopIteration):  # noqa: PT012
        patch.setattr(dense, "batch_loss", lambda *a: 0 * next(losses) + batch_loss(*a))
        trained("broken")
    torch.testing.assert_close(trained("broken"), unbroken, rtol=0, atol=0)


def test_the_gradient_through_the_learned_steps_agrees_with_a_difference():
    """At the size and the depth of the shipped config."""
    (example,) = sparse.examples(tb.simulation.random_scene, np.random.default_rng(1), 128)
    problem = example.fit.problem
    fit = type(example.fit)(
        problem.replace(sinograms=problem.sinograms.double()), example.fit.settings
    )
    example = sparse.Example(fit, example.start.double(), example.truth.double())
    network = files.read(files.RELEASED[-1]).sparse.double()
    weights = torch.nn.utils.parameters_to_vector(network.parameters()).detach()

    def loss(at):
        torch.nn.utils.vector_to_parameters(at, network.parameters())
        return sparse.batch_loss(network, [example], np.random.default_rng(0))

    gradients = torch.autograd.grad(loss(weights), list(network.parameters()))
    step, gradient = 1e-7 * torch.randn_like(weights), torch.cat([g.flatten() for g in gradients])
    with torch.no_grad():
        difference = float(loss(weights + step) - loss(weights - step)) / 2
    assert float(gradient @ step) == pytest.approx(difference, rel=0.01)


def test_blank_or_missing_slices_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="has no TIFFs"):
        OwnSlices(tmp_path)
    tifffile.imwrite(tmp_path / "0.tif", np.zeros((40, 40), "f4"))
    with pytest.raises(ValueError, match="is blank"):
        OwnSlices(tmp_path)
