"""A training run's config."""

from pathlib import Path

from pydantic import Field

from torchbilevel import _text

FORMAT_VERSION = 1


class Stage(_text.Options):
    """How one of the two networks is trained."""

    scenes: int = Field(ge=1)
    steps: int = Field(ge=1)
    batch: int = Field(ge=1)
    lr: float = Field(gt=0)


class Training(_text.Options):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    seed: int = Field(default=0, ge=0)
    size: int = Field(default=128, ge=32, le=1024)  # of the simulated slices
    passes: int = Field(default=4, ge=1, le=64)  # of the sparse network
    start: str | None = None  # a network to go on from
    slices: str | None = None  # the user's own, in place of generated scenes
    dense: Stage
    sparse: Stage


def load(path: Path, **changes: object) -> Training:
    table = Training.as_meant(_text.read_toml(path))
    _text.checked_version(table, FORMAT_VERSION, path)
    for key in ("start", "slices"):
        if isinstance(name := table.get(key), str) and (path.parent / name).exists():
            table[key] = str((path.parent / name).absolute())
    for key in ("dense", "sparse"):
        if isinstance(stage := table.get(key), dict):
            table[key] = Stage.checked(Stage.as_meant(stage), f"[{key}] in {path}")
    return Training.checked(table | {k: v for k, v in changes.items() if v is not None}, path)
