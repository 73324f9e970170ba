"""Checkpoint files: written whole or not at all, and checked before they are trusted."""

from __future__ import annotations

import os
import pickle
import zipfile
from collections.abc import Mapping
from typing import Any

import torch

from torchtt._support.atomic import replacing

# What the readers of zip archives and pickles raise on bytes that they do not expect.
_FAULTS = (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError)


def write_checkpoint(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the earlier one whole."""
    with replacing(path) as temporary:
        torch.save(state, temporary)


def require_whole(path: str | os.PathLike[str]) -> None:
    """Refuse a file that is cut short or has changed bits. ``torch.load`` does not compare its checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            whole = archive.testzip() is None
    except (*_FAULTS, OSError):
        whole = False
    if not whole:
        raise _unreadable(path)


def read_checkpoint(path: str | os.PathLike[str], key: str) -> dict[str, Any]:
    """The contents of a checkpoint, which must be whole and have the given key. No code in it is run."""
    require_whole(path)
    try:
        contents = dict(torch.load(path, map_location="cpu", weights_only=True))
    except _FAULTS:
        raise _unreadable(path) from None
    if key not in contents:
        raise _unreadable(path)
    return contents


def _unreadable(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(f"{path} is damaged or is not a torchtt checkpoint; delete it to start afresh")
