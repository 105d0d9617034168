"""Messages, warnings, errors and progress, as a terminal or a log shows them."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator

import click

from torchbilevel._text import printable


class Terminal:
    """Under torchrun, only the first rank speaks."""

    def __init__(self) -> None:
        self._silent = os.environ.get("RANK", "0") != "0"

    def say(self, message: str) -> None:
        if not self._silent:
            click.echo(_shown(message))

    @contextlib.contextmanager
    def progress(
        self, task: str, total: int | None, done: int = 0
    ) -> Iterator[Callable[[float], object]]:
        from tqdm import tqdm

        counted = "{desc}: {percentage:3.0f}% of {total}|{bar}| [{elapsed}, {remaining} left]"
        with tqdm(
            desc=task,
            total=total,
            initial=done,
            bar_format=counted if total else "{desc}: {n} iterations [{elapsed}]",
            mininterval=0.2 if sys.stderr.isatty() else 30,
            smoothing=0,
            delay=0 if total else 0.01,  # which leaves the line free for warnings until work begins
            disable=self._silent or done == total,
        ) as bar:
            yield lambda amount: bar.update(amount if total is None else min(amount, total - bar.n))


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """One line for each warning and error. TORCHBILEVEL_TRACEBACK=1 shows where an error arose."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: click.echo(
            f"Warning: {_shown(message)}", err=True
        )
        try:
            yield
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Whatever was finished is kept.", err=True)
            raise click.exceptions.Exit(130) from None
        except (MemoryError, OSError, RuntimeError, ValueError) as error:
            if os.environ.get("TORCHBILEVEL_TRACEBACK"):
                raise
            raise click.ClickException(_shown(_explain(error))) from None


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        remedy = "Check the path and its permissions."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Make room, and run the same command again: it goes on where it stopped."
        return f"{f'{error.filename}: ' if error.filename else ''}{error.strerror}. {remedy}"
    return str(error) or "The memory ran out. Lower --memory, or use --binning."


def _shown(message: object) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(message).encode(encoding, "replace").decode(encoding)
