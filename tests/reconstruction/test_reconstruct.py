import math

import numpy as np
import pytest
import torch
from helpers import head, spread
from oracles import relative_error

import torchbilevel as tb
from torchbilevel.simulation import Phantom, add_noise

SINOGRAM, GEOMETRY, TRUTH = head(96, 36)
FBP_ERROR = relative_error(tb.fbp(SINOGRAM, GEOMETRY, filter="hann"), TRUTH)


@pytest.fixture(scope="module")
def default():
    return tb.reconstruct(SINOGRAM, GEOMETRY)


@pytest.fixture(scope="module")
def by_variation():
    return tb.reconstruct(SINOGRAM, GEOMETRY, prior=tb.TotalVariation())


@pytest.mark.parametrize(("noise", "most"), [(0.1, 0.205), (0.02, 0.086), (0.005, 0.065)])
def test_quality_on_the_phantom(noise, most):
    sinogram, geometry, truth = head(256, 48, noise)
    assert relative_error(tb.reconstruct(sinogram, geometry).image, truth) <= most


def test_quality_on_the_tooths_unseen_views(scans):
    with tb.scans.open_scan(scans / "tooth/tooth.h5", zingers=False) as scan:
        (sinogram,), geometry = scan.sinograms([0]), scan.geometry(295.9)
    seen = torch.arange(181) % 6 == 0
    image = tb.reconstruct(sinogram[seen], geometry.subset(seen)).image
    assert relative_error(tb.RayProjector(geometry.subset(~seen))(image), sinogram[~seen]) <= 0.0195


def test_exact_data_get_a_nearly_exact_image():
    geometry = tb.ParallelBeam(spread(60), 96)
    assert (
        relative_error(tb.reconstruct(tb.RayProjector(geometry)(TRUTH), geometry).image, TRUTH)
        < 0.01
    )


def test_the_result_says_what_happened(by_variation):
    history, residual = (
        by_variation.history,
        tb.RayProjector(GEOMETRY)(by_variation.image) - SINOGRAM,
    )
    assert by_variation.stop_reason == "weight reached"
    assert history["iteration"] == list(range(by_variation.settings.iterations + 1))
    assert history["f0"][-1] == pytest.approx(float(residual.square().sum() / 2), 1e-4)
    assert history["f1"][-1] == pytest.approx(float(tb.TotalVariation()(by_variation.image)), 1e-4)
    assert by_variation.misfit == pytest.approx(float(residual.norm() / SINOGRAM.norm()), 1e-4)
    harmonic = sum(1 / i for i in range(1, 11))
    assert harmonic * history["mu"][-2] / history["lr"][-2] == pytest.approx(
        by_variation.settings.weight
    )


def test_the_same_input_gives_the_same_image(default, threads):
    state = torch.get_rng_state()
    threads(3)
    with torch.inference_mode():
        assert torch.equal(tb.reconstruct(SINOGRAM.numpy(), GEOMETRY).image, default.image)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("factor", "unit"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 3e4), (7e-7, 1e5)]
)
def test_scales_and_units_only_scale_the_result(default, factor, unit):
    geometry = GEOMETRY.replace(bin_size=unit, pixel_size=unit)
    image = tb.reconstruct(SINOGRAM * factor, geometry).image
    assert relative_error(image * unit / factor, default.image) < 3e-3


def test_smoothness(default):
    smoother, sharper = (tb.reconstruct(SINOGRAM, GEOMETRY, smoothness=s) for s in (3, 1 / 3))
    assert smoother.history["f1"][-1] < default.history["f1"][-1] < sharper.history["f1"][-1]
    assert smoother.misfit > default.misfit > sharper.misfit


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({"method": "iiba"}, 0.5),
        ({"method": "fista", "iterations": 30}, 0.5),
        ({"data_term": "huber"}, 0.55),
        ({"data_term": "l1", "method": "iiba"}, 0.75),
        ({"prior": tb.WaveletL1()}, 0.8),
        ({"prior": tb.Prior(tb.TotalVariation().forward), "iterations": np.int64(70)}, 0.5),
        ({"constraint": None}, 0.6),
        ({"constraint": tb.Box(0, 1)}, 0.5),
    ],
)
def test_other_methods_and_parts_beat_fbp(options, share):
    image = tb.reconstruct(SINOGRAM, GEOMETRY, **options).image
    assert relative_error(image, TRUTH) < share * FBP_ERROR


def test_fbp_is_a_method_too():
    result = tb.reconstruct(SINOGRAM.double(), GEOMETRY, method="fbp")
    assert torch.equal(result.image, tb.fbp(SINOGRAM.double(), GEOMETRY))
    assert result.stop_reason == "direct"


def with_outliers(sinogram):
    spoilt = sinogram + sinogram.max() * (torch.rand(sinogram.shape) < 0.01)
    spoilt[:, [31, 70]] = 0
    return spoilt


def test_huber_beats_least_squares_on_outliers():
    sinogram, geometry, truth = head(256, 48)
    spoilt = with_outliers(sinogram)
    plain, robust = (
        relative_error(tb.reconstruct(spoilt, geometry, **options).image, truth)
        for options in ({"calibrate": "none"}, {"data_term": "huber"})
    )
    assert robust < 0.13 < plain / 2


def test_a_mask_hides_bad_measurements_and_weights_have_no_scale(default):
    good = (with_outliers(SINOGRAM) == SINOGRAM) & (torch.arange(36) != 4)[:, None]
    spoilt = SINOGRAM.where(good, math.nan)
    masked, scaled = (tb.reconstruct(spoilt, GEOMETRY, weights=w).image for w in (good, 1e4 * good))
    assert relative_error(masked, TRUTH) < 1.15 * relative_error(default.image, TRUTH)
    assert relative_error(scaled, masked) < 3e-3


def test_start_iterations_and_callback(default):
    seen, options = [], {"settings": default.settings, "iterations": 5}
    warm = tb.reconstruct(
        SINOGRAM,
        GEOMETRY,
        start=default.image,
        callback=lambda *a: seen.append(a) or 1.5,
        **options,
    )
    assert warm.misfit < tb.reconstruct(SINOGRAM, GEOMETRY, **options).misfit / 2
    assert [k for k, _ in seen] == [1, 2, 3, 4, 5]
    assert torch.equal(seen[-1][1], warm.image)
    stopped = tb.reconstruct(
        SINOGRAM,
        GEOMETRY,
        start=default.image,
        callback=lambda k, x: torch.tensor(k == 3),
        **options,
    )
    assert stopped.stop_reason == "callback"
    assert torch.equal(stopped.image, seen[2][1])


@pytest.mark.parametrize(
    "options", [{}, {"data_term": "huber"}, {"method": "iiba"}, {"method": "fista"}]
)
def test_with_the_settings_a_slice_does_not_depend_on_its_batch(options, threads):
    geometry = tb.ParallelBeam(spread(17), 45)
    batch = torch.stack([add_noise(Phantom.random(i).sinogram(geometry), 0.02) for i in range(18)])
    batch[0] = 0
    threads(2)
    together = tb.reconstruct(batch.view(2, 9, 17, 45), geometry, iterations=12, **options)
    threads(1)
    for i in (0, 4, 17):
        alone = tb.reconstruct(batch[i], geometry, settings=together.settings)
        assert torch.equal(alone.image, together.image.flatten(0, 1)[i])


def test_a_sample_wider_than_the_detector_leaves_no_rim():
    wide = tb.ParallelBeam(spread(60), 64, image_shape=(90, 90))
    disc = Phantom(((1.0, 0.95, 0.9, 0.0, 0.0, 0.0), (0.5, 0.2, 0.1, 0.2, 0.1, 1.0)))
    sinogram, geometry = add_noise(disc.sinogram(wide), 0.01), wide.replace(image_shape=(64, 64))
    found, without = (tb.reconstruct(sinogram, geometry, margin=m).image[:, 32] for m in (None, 0))
    assert found.max() < 1.15 * found[32]
    assert without.max() > 2 * without[32]


def test_a_sample_that_fills_the_image_gets_no_margin():
    image = 0.5 + TRUTH
    assert tb.reconstruct(tb.RayProjector(GEOMETRY)(image), GEOMETRY).settings.margin == 0


def test_a_fan_beam():
    geometry = tb.FanBeam(
        spread(40, 2 * math.pi),
        80,
        source_to_axis=120,
        source_to_detector=200,
        image_shape=(64, 70),
    )
    phantom = Phantom.random(0)
    sinogram, truth = add_noise(phantom.sinogram(geometry), 0.02), phantom.image(geometry)
    assert relative_error(tb.reconstruct(sinogram, geometry).image, truth) < 0.07


def test_empty_slices():
    result = tb.reconstruct(0 * SINOGRAM, GEOMETRY)
    assert (result.stop_reason, result.image.any()) == ("empty", False)
    assert tb.reconstruct(SINOGRAM.expand(0, -1, -1), GEOMETRY).image.shape == (0, 96, 96)
    noise = torch.randn(SINOGRAM.shape)
    with pytest.warns(UserWarning, match="Unless the slice is empty"):
        image = tb.reconstruct(noise, GEOMETRY).image
    assert image.norm() < 0.05 * tb.fbp(noise, GEOMETRY).norm()


@pytest.mark.parametrize(("views", "bins"), [(1, 32), (2, 32), (3, 2), (1, 1)])
def test_very_few_views(views, bins):
    sinogram, geometry, _ = head(bins, views)
    with pytest.warns(UserWarning, match="fewer than four directions"):
        assert tb.reconstruct(sinogram, geometry).misfit < 0.2


@pytest.mark.parametrize("step", [lambda x, mu: 3 * x, lambda x, mu: x * math.nan])
def test_divergence_raises(default, step):
    for settings in (None, default.settings):
        with pytest.raises(RuntimeError, match="diverged"):
            tb.reconstruct(
                SINOGRAM, GEOMETRY, prior=tb.Prior(step=step), constraint=None, settings=settings
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sinogram": SINOGRAM.T}, "Swap"),
        ({"sinogram": SINOGRAM.int()}, "float32"),
        ({"sinogram": SINOGRAM / 0}, "NaN or infinite"),
        ({"geometry": spread(36)}, "ParallelBeam"),
        ({"geometry": GEOMETRY.replace(center=1e4)}, "No ray"),
        ({"method": "sirt"}, "'fiba', 'iiba'"),
        ({"data_term": "l1"}, "needs a smooth data term"),
        ({"iterations": 0}, "iterations is 0"),
        ({"smoothness": math.nan}, "smoothness"),
        ({"start": torch.zeros(2, 96, 96)}, "start has shape"),
        ({"weights": torch.zeros(1)}, "masks every"),
        ({"weights": torch.ones(1), "method": "fbp"}, "cannot weigh"),
        ({"prior": "tv"}, "TotalVariation"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.reconstruct(**{"sinogram": SINOGRAM, "geometry": GEOMETRY} | options)


def test_a_job_too_large_for_the_memory_is_refused_at_once():
    for options in ({"geometry": GEOMETRY.replace(image_shape=(10**6, 10**6))}, {"margin": 10**5}):
        with pytest.raises(MemoryError, match="GB"):
            tb.reconstruct(SINOGRAM, **{"geometry": GEOMETRY} | options)


def test_a_gradient_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="No gradient flows to start"):
        tb.reconstruct(SINOGRAM, GEOMETRY, start=TRUTH.clone().requires_grad_())


def test_data_that_the_model_fits_exactly_get_a_longer_run():
    _, geometry, truth = head(128, 60)
    assert (
        relative_error(tb.reconstruct(tb.RayProjector(geometry)(truth), geometry).image, truth)
        < 0.006
    )
