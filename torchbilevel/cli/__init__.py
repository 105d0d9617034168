"""The command line: arguments and configs in, progress and messages out."""

from torchbilevel.cli.commands import main

__all__ = ["main"]
