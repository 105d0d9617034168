"""Text as users' editors save it, and validated tables of options. Nothing here needs torch."""

import codecs
import contextlib
import difflib
import itertools
import os
import re
import reprlib
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pydantic

_MOST_BYTES = 64 * 2**20
_DEEP_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,999}+"|'[^'\n]{0,999}+')[ \t]*+){32}"""
)
_MARKS = (  # UTF-32's mark starts with UTF-16's, so it comes first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: str | os.PathLike[str], most: int = _MOST_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and end every line with a line feed."""
    with Path(path).open("rb") as file:
        raw = file.read(most + 1)
    if len(raw) > most:
        raise ValueError(
            f"{path} is larger than {most >> 20} MB, so it cannot be the text file meant."
        )
    encodings = [encoding for marks, encoding in _MARKS if raw.startswith(marks)]
    if not encodings and b"\0" in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252", "latin-1"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not a text file in a usual encoding. Save it as UTF-8.")


def printable(text: object) -> str:
    """A scan's names and metadata must not reach a terminal or a plot as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in str(text))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path, _MOST_BYTES // 4)
    if _DEEP_KEY.search(text):  # on which tomllib's memory grows as the square
        raise ValueError(
            f"{path} has a key of very many dots, so it is nested too deeply to be a config."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a config.") from None
    except ValueError as error:
        hint = "Write each setting as name = value, with a decimal point and text in quotes."
        if any(quote in text for quote in "“”‘’„"):
            hint = "Replace the curly quotes with straight ones."
        elif "\u00a0" in text:
            hint = "Replace the no-break spaces with plain ones."
        elif "\\" in text:
            hint = "Put a path with backslashes in single quotes."
        raise ValueError(f"{path} is not valid TOML: {error}. {hint}") from None


def checked_version(table: Mapping[str, Any], newest: int, source: object) -> None:
    version = table.get("format_version")
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{source} has format_version {version}, and this torchbilevel reads up to {newest}. "
            "Upgrade torchbilevel."
        )


class Options(pydantic.BaseModel):
    """A frozen table in which every key is known and every value has the right type."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """What was pickled before a field existed gets that field's default."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @classmethod
    def checked(cls, table: Mapping[str, Any], source: object) -> Self:
        """Validate, with one plain sentence for each mistake. ``source`` names the table."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            problems = {problem["loc"][:1]: cls._explain(problem) for problem in error.errors()}
            raise ValueError(f"{source}: {' '.join(problems.values())}") from None

    @classmethod
    def as_meant(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        """A table that a person typed, with harmless quotes and capitals forgiven."""
        result = dict(table)
        for key, value in table.items():
            kind = plain_type(field.annotation) if (field := cls.model_fields.get(key)) else None
            if isinstance(value, str) and kind in (int, float, bool):
                with contextlib.suppress(ValueError):
                    result[key] = pydantic.TypeAdapter(kind).validate_python(value.strip())
            elif isinstance(value, str) and typing.get_origin(kind) is typing.Literal:
                word = value.strip().lower().replace("_", "-")
                result[key] = word if word in typing.get_args(kind) else value
        return result

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        message = problem["msg"].removeprefix("Value error, ").rstrip(".")
        if not problem["loc"]:
            return message + "."
        key = str(problem["loc"][0])
        if problem["type"] == "missing":
            return f"{key} is missing."
        if problem["type"] != "extra_forbidden":
            return (
                f"{key} is {reprlib.repr(problem['input'])}, but "
                f"{message.replace('Input ', 'it ', 1)}."
            )
        if close := difflib.get_close_matches(key.lower(), cls.model_fields, n=1):
            return f"{key!r} is not a setting. Did you mean {close[0]!r}?"
        return f"{key!r} is not a setting. The settings are {', '.join(cls.model_fields)}."


def plain_type(annotation: Any) -> Any:
    """Without what makes it optional or annotated."""
    inner = () if typing.get_origin(annotation) is typing.Literal else typing.get_args(annotation)
    return plain_type(inner[0]) if inner else annotation


def parse_range(text: str) -> slice:
    """Read ``A``, ``A:B`` or ``A:B:STEP``, which mean what they do in Python."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) == 1 and parts[0] is not None:
        return slice(parts[0], parts[0] + 1 or None)
    if len(parts) == 2 or (len(parts) == 3 and (parts[2] is None or parts[2] > 0)):
        return slice(*parts)
    raise ValueError("it should be A, A:B or A:B:STEP in whole numbers, with B left out")


def checked_range(text: str) -> str:
    parse_range(text)
    return text


def parse_ranges(text: str, count: int) -> list[int]:
    """The numbers below ``count`` that any of a list of ranges has, in increasing order."""
    return sorted(
        {number for part in text.split(",") for number in range(count)[parse_range(part)]}
    )


def checked_ranges(text: str) -> str:
    parse_ranges(text, 0)
    return text


def runs(numbers: Sequence[int], most: int = 12) -> str:
    """Increasing numbers in words: 3, 7 to 9 and 12."""
    groups = [
        [n for _, n in group]
        for _, group in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0])
    ]
    parts = [str(g[0]) if len(g) == 1 else f"{g[0]} to {g[-1]}" for g in groups]
    parts = [*parts[:most], "others"] if len(parts) > most else parts
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
