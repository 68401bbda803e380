"""The command line. Only running a command imports torch."""

from torchft.cli.app import main

__all__ = ["main"]
