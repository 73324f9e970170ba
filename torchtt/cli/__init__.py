"""The ``torchtt`` command."""

from torchtt.cli.parser import main

__all__ = ["main"]
