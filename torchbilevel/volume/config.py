"""A job's settings, as flags and configs give them and as ``settings.toml`` records them."""

import glob
from pathlib import Path
from typing import Any, Literal

import tomli_w
from pydantic import Field

from torchbilevel import _text
from torchbilevel.reconstruction.settings import Settings
from torchbilevel.scans.options import Range, ScanOptions

FORMAT_VERSION = 1
PATH_KEYS = ("angles", "flats", "flats_after", "darks")
MACHINE_KEYS = ("memory", "device")
"""They change how a job runs and not what it gives, so they are not recorded."""


class JobOptions(_text.Options):
    center: float | None = Field(
        default=None, description="The detector's bin, counted from 0, on which the axis falls."
    )
    slices: Range = Field(
        default=":", description="The detector's rows to take, as A:B or A:B:STEP."
    )
    prior: Literal["tv", "wavelet"] = Field(
        default="tv", description="Total variation, or Haar's ℓ1 norm."
    )
    constraint: Literal["non-negative", "none"] = Field(
        default="non-negative", description="Which images are allowed."
    )
    hdf5: bool = Field(default=False, description="Also gather the slices into volume.h5.")
    memory: float | None = Field(
        default=None,
        gt=0,
        description="The GB for each process's slices. Default: a quarter of all.",
    )
    device: str | None = Field(
        default=None, description="cpu, cuda or cuda:N. Default: a GPU, if any."
    )


class Config(ScanOptions, Settings, JobOptions):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)

    @property
    def scan_options(self) -> ScanOptions:
        return ScanOptions(**self.model_dump(include=set(ScanOptions.model_fields)))

    @property
    def settings(self) -> Settings:
        return Settings(**self.model_dump(include=set(Settings.model_fields)))


class Record(_text.Options):
    """Where a folder's slices came from. It has no effect when the file serves as a config."""

    scan: str
    fingerprint: str
    chosen: list[str]
    torchbilevel: str


def load(path: Path) -> tuple[Config, Record | None]:
    table = _text.read_toml(path)
    _text.checked_version(table, FORMAT_VERSION, path)
    record = table.pop("record", None)
    config = Config.checked(anchored(table, path.parent), path)
    return config, None if record is None else Record.checked(record, f"[record] in {path}")


def anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make absolute those values that name files, from ``folder``. The others name datasets."""
    result = dict(table)
    for key in PATH_KEYS:
        if isinstance(name := table.get(key), str) and "\0" not in name:
            for spelling in (name, name.replace("\\", "/")):
                pattern = glob.iglob(spelling, root_dir=folder)  # noqa: PTH207
                if any(pattern) or any(glob.iglob(glob.escape(spelling), root_dir=folder)):  # noqa: PTH207
                    result[key] = str((folder / spelling).absolute())
                    break
    return result


def dumps(config: Config, record: Record) -> str:
    table = config.model_dump(exclude_none=True, exclude=set(MACHINE_KEYS))
    table = {"format_version": FORMAT_VERSION} | table | {"record": record.model_dump()}
    text = "# Give this file to --config to repeat the run.\n" + tomli_w.dumps(table)
    return text.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def differences(wanted: Config, stored: Config, record: Record) -> list[str]:
    """Where a request differs from a folder's run. The fingerprint compares the files."""
    found = []
    for key in Config.model_fields.keys() - {
        *PATH_KEYS,
        *MACHINE_KEYS,
        "angle_unit",
        "dataset",
        "hdf5",
        "format_version",
    }:
        new, old = getattr(wanted, key), getattr(stored, key)
        if new != old and not (new is None and key in record.chosen):
            was, now = ("automatic" if value is None else repr(value) for value in (old, new))
            found.append(f"{key} was {was} and is now {now}")
    return sorted(found)
