"""The `rnxr` command."""

from rnxr.cli.commands import main

__all__ = ["main"]
