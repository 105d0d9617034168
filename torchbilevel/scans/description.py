"""What a user is told about a scan."""

import collections
from collections.abc import Iterable, Mapping


def text(facts: Mapping[str, object], notes: Iterable[str] = ()) -> str:
    lines = [*facts.items(), *(("note", note) for note in notes)]
    return "\n".join(f"{name:<10} {value}" for name, value in lines)


def repairs(counts: collections.Counter[str]) -> str:
    sentences = {
        "bad": "{:,} dead, saturated or non-finite pixels were filled from their neighbours.",
        "zingers": "{:,} zingers were replaced (--no-zingers).",
        "blank": "{:,} slices have no usable pixel, and are blank. Check the flats and darks.",
    }
    return " ".join(text.format(counts[key]) for key, text in sentences.items() if counts[key])
