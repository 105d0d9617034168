"""Telling frames, flats, darks and angles apart by their names."""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from torchbilevel.scans.formats.base import Contents, Flats
from torchbilevel.scans.frames import Stored

_ROLES = {
    "darks": r"darks?|dark(field|frame|current|end|hst)s?|dk|di|dc|df",
    "flats": r"flat(field|frame)?s?|white(field)?s?|bright|refs?|refhst|ob|openbeam|io|ff",
    "angles": r"angles?|thetas?|rotation|rot|omega|phi",
    "frames": r"data|sino|sinos|sinograms?|proj|projs|projections?|tomo|frames|images",
    "after": r"after|post|end|final",
    "lengths": (
        r"s[ido]d|dso|dsd|f[od]d|odd|d[uv]|distances?|dist|pitch|pixel|pixelsize|voxel|"
        r"magnification"
    ),
    "center": r"cent(er|re)|cor",
}


def has_role(name: str, role: str) -> bool:
    """Whether a word of ``name``, which may be in camelCase, stands for the role."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return any(re.fullmatch(_ROLES[role], word.lower()) for word in words)


def listing(names: Iterable[object]) -> str:
    names = [str(name) for name in names]
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more or "none"


def contents(
    path: object,
    format: str,
    arrays: Mapping[str, Stored],
    dataset: str | None,
    explained: Collection[str] = (),
) -> Contents:
    """Read any file of named arrays. Each choice is made only if it is the only one.

    ``explained`` are names of numbers that the caller knows the meaning of.
    """
    images = {
        name: array
        for name, array in arrays.items()
        if array.is_numeric and len(array.shape) >= 2 and sum(n > 1 for n in array.shape) > 1
    }
    notes = []
    if dataset is None:
        plain = [n for n in images if not has_role(n, "flats") and not has_role(n, "darks")]
        named = [name for name in plain if has_role(_leaf(name), "frames")]
        if len(chosen := named or plain) != 1:
            raise ValueError(
                f"{path} has {len(chosen)} arrays that could be the scan. Name one with --dataset. "
                f"Its arrays are: {_shapes(images or arrays)}."
            )
        dataset = chosen[0]
        notes.append(f"The frames are taken from {dataset} (--dataset).")
    elif dataset not in arrays:
        raise ValueError(f"{path} has no array {dataset!r}. It has: {_shapes(images or arrays)}.")
    found = Contents(format, arrays[dataset], arrays=arrays.get, notes=notes)

    def only(role: str, option: str) -> Stored | None:
        names = [
            name
            for name, array in arrays.items()
            if name != dataset
            and array.is_numeric
            and has_role(name, role)
            and has_role(name, "after") == (option == "flats-after")
            and (name in images or array.size in found.frames.shape)
            and not has_role(_leaf(name), "angles")
        ]
        if len(names) == 1:
            notes.append(f"The {option.replace('-', ' ')} are taken from {names[0]} (--{option}).")
        elif names:
            notes.append(f"Any of {listing(names)} could be the {role}. Name one with --{option}.")
        return arrays[names[0]] if len(names) == 1 else None

    groups = ((0.0, only("flats", "flats")), (1.0, only("flats", "flats-after")))
    found.flats = [Flats(place, flats) for place, flats in groups if flats is not None]
    found.darks = only("darks", "darks")
    if name := angle_array(arrays, found.frames.shape):
        found.angles = arrays[name]
        notes.append(f"The angles are taken from {name} (--angles).")
    reasons = {
        "lengths": (
            "If they describe a pixel, or a fan or cone beam, give --bin-size, --beam and the "
            "distances (--source-to-axis)."
        ),
        "center": "The centre is found from the data (--center).",
    }
    for role, reason in reasons.items():
        names = [
            n
            for n, a in arrays.items()
            if a.size == 1
            and a.is_numeric
            and has_role(_leaf(n), role)
            and _leaf(n) not in explained
        ]
        found.unused([f"{name} = {arrays[name].whole().item():.6g}" for name in names[:8]], reason)
    return found


def angle_array(arrays: Mapping[str, Stored], counts: Iterable[int]) -> str | None:
    """The name of the angles, if all arrays that could be them agree."""
    vectors = {
        name: array.whole().ravel()
        for name, array in arrays.items()
        if array.is_vector
        and has_role("/".join(name.split("/")[-2:]), "angles")
        and not (has_role(_leaf(name), "flats") or has_role(_leaf(name), "darks"))
    }
    moving = {name: values for name, values in vectors.items() if np.ptp(values) != 0}
    fitting = {name: values for name, values in moving.items() if len(values) in counts} or moving
    names = sorted(fitting, key=lambda name: (arrays[name].unit is None, len(name)))
    agree = all(np.array_equal(fitting[names[0]], values) for values in fitting.values())
    return names[0] if names and agree else None


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _shapes(arrays: Mapping[str, Stored]) -> str:
    return listing(f"{name} {array.shape}" for name, array in arrays.items())
