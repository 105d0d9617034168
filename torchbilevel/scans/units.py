"""Lengths and times, with their units as files spell them."""

import math
import re
from typing import Any

from torchbilevel.scans.options import METRES

_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_SPELLINGS = {f"{p}met{end}": unit for p, unit in _PREFIXES.items() for end in ("er", "re")}
_SPELLINGS |= {unit: unit for unit in METRES} | {"micron": "um"}
_SMALL = {"a": 0.1, "å": 0.1, "angstrom": 0.1, "ångström": 0.1, "pm": 1e-3}  # in nm


def length(value: float | None, spelling: str | None) -> tuple[float, str] | None:
    """In one of the options' units, if it is a positive number with a unit that is known."""
    word = re.sub(r"µ|μ|\\u00b5", "u", (spelling or "").strip().lower()).removesuffix("s")
    if value is None or not 0 < value < math.inf:
        return None
    if word in _SMALL:
        return tidy(value * _SMALL[word]), "nm"
    return (tidy(value), _SPELLINGS[word]) if word in _SPELLINGS else None


def bin_size(found: tuple[float, str] | None) -> dict[str, Any]:
    return {"bin_size": found[0], "unit": found[1]} if found else {}


def converted(value: float, unit: str, to: str) -> float:
    return tidy(value * METRES[unit] / METRES[to])


def tidy(value: float) -> float:
    """Without the last digits that a conversion spoils."""
    return float(f"{value:.12g}")


def seconds(spelling: str | None) -> float:
    """In one of this unit of time. With none given, it is the second."""
    word = (spelling or "s").strip().lower()
    return (
        1e-3
        if word.startswith(("ms", "milli"))
        else 1e-6
        if word[:2] in ("us", "µs", "μs")
        else 1.0
    )
