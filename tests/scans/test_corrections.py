import numpy as np
import pytest
import scipy.ndimage
import torch
from helpers import head, raw_scan, write_exchange
from oracles import relative_error

import torchbilevel as tb
from torchbilevel import scans


def corrected(tmp_path, arrays, rows=slice(None), **options):
    with scans.open_scan(write_exchange(tmp_path / "s.h5", arrays), **options) as scan:
        return scan.sinograms(rows).numpy()


def test_unusable_readings_are_marked_without_wrapping_round():
    counts = np.array([[60, 5, 60, 60, 65535, 110]], np.uint16)
    flat, dark = np.array([110, 110, 10, 4, 110, 110], np.uint16), np.uint16(10)
    np.testing.assert_array_equal(scans.normalize(counts, flat, dark), [[0.5, *[np.nan] * 4, 1]])


def test_repair_interpolates_along_bins_and_then_views():
    values = np.array([[1, np.nan, 3], [np.nan] * 3, [5, 6, np.inf]])
    np.testing.assert_array_equal(scans.repair(values), [[1, 2, 3], [3, 4, 4.5], [5, 6, 6]])


def test_bad_transmissions_are_repaired_and_counted(tmp_path):
    integrals = raw_scan(1)[1]
    values = np.exp(-integrals)
    values[3, 0, 20], values[9, 0, 25], values[20, 0, 30] = 0, -0.01, np.nan
    with pytest.warns(UserWarning, match="^3 dead"):
        result = corrected(tmp_path, {"data": values}, kind="transmissions")
    assert relative_error(result[0], integrals[:, 0]) < 0.01


def test_dead_bins_and_zingers(tmp_path):
    raw, integrals = raw_scan(1)
    raw["data"][:, 0, 17] = 3000
    raw["data"][:10, 0, 28], raw["data"][10:, 0, 28] = 0, raw["data"][10:, 0, 28] // 2
    raw["data"][[4, 30], 0, [22, 9]] = raw["data_white"][3, 0, 12] = 60000
    with pytest.warns(UserWarning, match="80 dead.* 2 zingers"):
        assert abs(corrected(tmp_path, raw)[0] - integrals[:, 0]).max() < 0.12


def test_clean_views_keep_their_sharp_edges():
    transmissions = (-head(128, 60, 0.01)[0] / 20).exp().numpy()
    np.testing.assert_array_equal(scans.remove_zingers(transmissions), transmissions)


@pytest.mark.parametrize("strong", [False, True])
def test_stripe_removal_helps_a_striped_scan_but_harms_a_clean_one(strong):
    clean, geometry, _ = head(128, 120, 0)
    striped = clean.clone()
    striped[:, [40, 57, 90]] += torch.tensor([3.0, -3.0, 4.0])

    def error(sinogram):
        return relative_error(tb.fbp(torch.as_tensor(sinogram), geometry), tb.fbp(clean, geometry))

    assert error(scans.remove_stripes(striped.numpy(), strong=strong)) < 0.75 * error(striped)
    assert (
        error(scans.remove_stripes(clean.numpy(), strong=strong)) > 0.01
    )  # so it is off by default


def test_paganin_undoes_the_fringes_whichever_rows_are_asked_for(tmp_path):
    rows, bins = np.ogrid[:41, :50]
    truth = np.exp(-np.exp(-((rows - 20) ** 2 + (bins - 22) ** 2) / 18))
    fringed = truth - 1.5**2 * scipy.ndimage.laplace(truth, mode="nearest")
    arrays, options = (
        {"data": np.stack([fringed] * 2)},
        {"kind": "transmissions", "paganin": 1.5, "zingers": False},
    )
    whole = corrected(tmp_path, arrays, **options)
    assert relative_error(whole[:, 0], -np.log(truth)) < 3e-3
    np.testing.assert_array_equal(corrected(tmp_path, arrays, [19, 3], **options), whole[[19, 3]])
