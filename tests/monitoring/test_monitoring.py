import math

import pytest
import torch
from helpers import head
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbilevel as tb
from torchbilevel.monitoring import History, Monitor, phase_plane


def run(folder):
    sinogram, geometry, truth = head(24, 8)
    data, calls = tb.LeastSquares(tb.RayProjector(geometry), sinogram), []
    x, prior, expected = torch.zeros(24, 24, requires_grad=True), tb.TotalVariation(), []
    optimizer = tb.optim.FIBA([x], 1 / data.lipschitz(), 0.1, prior=prior)
    scheduler = tb.optim.PowerDecay(optimizer)
    data.projector.register_forward_hook(lambda *_: calls.append(1))
    with Monitor(optimizer, folder, reference=truth) as monitor:
        for k in range(6):
            optimizer.zero_grad()
            (loss := data(x)).backward()
            monitor.log(loss)
            error = (x - truth).norm() / truth.norm()
            expected.append([loss.item(), prior(x).item(), 0.1 / (k + 1), error.item()])
            optimizer.step()
            scheduler.step()
    assert len(calls) == 6
    return monitor.history, expected


def test_a_loop_is_logged_exactly_and_with_no_extra_projection(tmp_path):
    history, expected = run(tmp_path / "one")
    for name, column in zip(("f0", "f1", "mu", "error"), zip(*expected, strict=True), strict=True):
        assert history[name] == pytest.approx(column, 1e-5)
    assert History.load(tmp_path / "one/history.csv") == history
    events = EventAccumulator(str(tmp_path / "one")).Reload()
    assert set(events.Tags()["scalars"]) == {"f0", "f1", "lr", "mu", "time", "error"}
    assert [event.value for event in events.Scalars("f0")] == pytest.approx(history["f0"])
    assert set(events.Tags()["images"]) == {"image", "phase_plane"}
    with pytest.raises(FileExistsError, match="already holds a run"):
        run(tmp_path / "one")


def test_the_phase_plane_shows_the_neighbouring_runs(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        tb.monitoring.plots, "phase_plane", lambda runs: drawn.append(runs) or phase_plane(runs)
    )
    run(tmp_path / "one"), run(tmp_path / "two")
    assert list(drawn[-1]) == ["one", "two"]


def test_names_stay_text_and_zeros_are_left_out(tmp_path):
    name = r"_$\frac{$ <b>"
    figure = phase_plane({name: {"f0": [4, 2, 1], "f1": [0, 3, math.nan]}})
    figure.savefig(tmp_path / "plane.png")
    (axes,) = figure.axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert axes.lines[0].get_xydata().tolist() == [[2, 3]]
    assert figure.legends[0].get_texts()[0].get_text() == name


def test_a_foreign_or_newer_history_is_refused(tmp_path):
    for text, message in (("a,b\n1,x\n", "not a history"), ("f0,format_version\n1,9\n", "upgrade")):
        (tmp_path / "h.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            History.load(tmp_path / "h.csv")
