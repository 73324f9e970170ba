"""The public data sets of the benchmarks, from a folder that holds ``binary/`` and ``tables/``."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchtt.tabular import read_table

ADULT_COLUMNS = [
    *("age", "workclass", "fnlwgt", "education", "education_num", "marital_status", "occupation", "relationship"),
    *("race", "sex", "capital_gain", "capital_loss", "hours_per_week", "native_country", "income"),
]
_CONTINUOUS = {"MAGIC": "magic04.data.gz", "housing": "housing.csv.gz", "weather": "weather.csv.gz"}


def binary(folder: Path, name: str) -> dict[str, np.ndarray]:
    files = {split: folder / "binary" / f"{name}.{split}.csv.gz" for split in ("train", "valid", "test")}
    return {split: np.loadtxt(path, delimiter=",", dtype=int) for split, path in files.items()}


def numeric(folder: Path, name: str) -> pd.DataFrame:
    """The numeric columns of the complete rows."""
    return read_table(folder / "tables" / _CONTINUOUS[name]).dropna().select_dtypes("number").reset_index(drop=True)


def normal_scores(folder: Path, name: str, seed: int) -> dict[str, np.ndarray]:
    """Φ⁻¹(rank / (n + 1)) with ties broken at random, shuffled and split 80/10/10."""
    values, rng = numeric(folder, name).to_numpy(float), np.random.default_rng(seed)
    n = len(values)
    ranks = np.stack([np.lexsort((rng.random(n), column)).argsort() + 1 for column in values.T], 1)
    parts = np.split(rng.permutation(norm.ppf(ranks / (n + 1))), [int(0.8 * n), int(0.9 * n)])
    return dict(zip(("train", "valid", "test"), parts, strict=True))


def fashion_mnist(folder: Path) -> dict[str, np.ndarray]:
    """Rows of 784 uint8 pixels, from the folder of the original files. The last 5,000 training images validate."""

    def images(name: str) -> np.ndarray:
        contents = gzip.decompress((folder / f"{name}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(contents, np.uint8, offset=16).reshape(-1, 784).copy()

    train, valid = np.split(images("train"), [55_000])
    return {"train": train, "valid": valid, "test": images("t10k")}


def adult(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    train, test = (
        read_table(folder / "tables" / f"adult.{split}.gz").set_axis(ADULT_COLUMNS, axis=1)
        for split in ("data", "test")
    )
    return train, test.assign(income=test["income"].str.rstrip("."))
