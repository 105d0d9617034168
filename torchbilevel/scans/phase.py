"""Finding the length of Paganin's filter from the fringes themselves.

A filter of length L spreads an edge into the air as exp(−distance / L). If the fringes belong to a
length F, that tail is weighted by 1 − F² / L². So it changes its sign just where L is right.
"""

import functools

import numpy as np
import scipy.fft
import scipy.ndimage

_SURE, _FAINT = 5.0, 0.01  # deviations of the noise, and a share of the sample's depth
_RING = 1, 4  # pixels beyond the sample and its fringes
_SHORTEST, _LONGEST = 0.4, 1 / 8  # in bins, and as a share of the detector


def length(transmissions: np.ndarray) -> float:
    """From a few frames, ``(views, rows, bins)``. It is 0 if they show no fringes."""
    absorbed = 1 - transmissions
    smooth = scipy.ndimage.uniform_filter(absorbed, 3, axes=(1, 2), mode="nearest")
    air = np.median(outer := smooth[..., [1, -2]])
    noise = 1.5 * np.median(np.abs(outer - air))
    least = max(_SURE * noise, _FAINT * (np.quantile(smooth, 0.95) - air))
    distances = np.array([_distances(np.abs(one - air) > least) for one in smooth])
    ring = (distances > _RING[0]) & (distances <= _RING[1])
    if not ring.any():
        raise ValueError(
            "--paganin auto needs air beside the sample, and these frames show none. Give the "
            "length as a number."
        )
    # What lies beyond the fringes is only noise and an uneven beam, which would tilt the sign.
    absorbed = np.where(distances > _RING[0], 0, absorbed - air)
    own, seen = (scipy.fft.dctn(v, axes=(1, 2), norm="ortho") for v in (absorbed, 1.0 * ring))
    waves = [(2 * np.sin(np.pi * np.arange(n) / n / 2)) ** 2 for n in absorbed.shape[1:]]
    products, curvatures = (own * seen).sum(0), np.add.outer(*waves)

    @functools.cache
    def tail(tried: float) -> float:
        return float((products / (1 + tried**2 * curvatures)).sum())

    tried = np.geomspace(_SHORTEST, max(_LONGEST * absorbed.shape[-1], 1), 24).tolist()
    if not (
        short := [i for i, one in enumerate(tried[:-1]) if tail(one) < 0 <= tail(tried[i + 1])]
    ):
        return 0.0
    from scipy.optimize import brentq

    return round(brentq(tail, tried[short[-1]], tried[short[-1] + 1]), 2)


def _distances(is_sample: np.ndarray) -> np.ndarray:
    """From all that lies between the sample's ends in each row."""
    after, before = (np.maximum.accumulate(is_sample[:, ::way], 1)[:, ::way] for way in (1, -1))
    outside = ~(after & before)
    return scipy.ndimage.distance_transform_edt(outside) if is_sample.any() else outside * np.inf
