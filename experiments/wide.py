"""Wide, tightly tied continuous data: image patches and arrays of features, beside scikit-learn's estimators."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import norm

SIDE = 8
Splits = dict[str, np.ndarray]


def _patches_of(folder: Path, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random grey patches with uniform noise added, less their mean and without their last pixel."""
    files = sorted(folder.glob("*.jpg"))
    result = np.empty((count, SIDE * SIDE - 1))
    sources = rng.integers(len(files), size=count)
    for number, file in enumerate(files):
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(Image.open(file).convert("L")), (SIDE, SIDE))
        rows = np.flatnonzero(sources == number)
        pixels = windows[rng.integers(windows.shape[0], size=len(rows)), rng.integers(windows.shape[1], size=len(rows))]
        pixels = (pixels.reshape(len(rows), SIDE * SIDE) + rng.random((len(rows), SIDE * SIDE))) / 256
        result[rows] = (pixels - pixels.mean(1, keepdims=True))[:, :-1]
    return result


def patches(folder: Path, rows: int, seed: int) -> Splits:
    """The BSDS300 patches: ``rows`` for training, 10,000 more of the training images, and 20,000 of the test images."""
    rng = np.random.default_rng(seed)
    test = _patches_of(folder / "images" / "test", 20_000, rng)
    valid = _patches_of(folder / "images" / "train", 10_000, rng)
    return {"train": _patches_of(folder / "images" / "train", rows, rng), "valid": valid, "test": test}


def normal_rows(path: Path, rng: np.random.Generator) -> np.ndarray:
    """At most 8,000 of an ADBench set's normal rows, shuffled, without constant columns."""
    arrays = np.load(path)
    values = rng.permutation(arrays["X"][arrays["y"] == 0].astype(float))[:8000]
    return values[:, values.min(0) < values.max(0)]


def split(rows: np.ndarray) -> Splits:
    """80/10/10."""
    parts = np.split(rows, [int(0.8 * len(rows)), int(0.9 * len(rows))])
    return dict(zip(("train", "valid", "test"), parts, strict=True))


def array_scores(path: Path, seed: int) -> Splits:
    """The normal rows as normal scores, with ties broken at random."""
    rng = np.random.default_rng(seed)
    values = normal_rows(path, rng)
    ranks = np.stack([np.lexsort((rng.random(len(values)), column)).argsort() + 1 for column in values.T], 1)
    return split(norm.ppf(ranks / (len(values) + 1)))
