"""Wide, tightly tied continuous data: image patches and arrays of features, beside scikit-learn's estimators."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import multivariate_normal, norm
from sklearn.covariance import LedoitWolf
from sklearn.mixture import GaussianMixture

import torchtt
from experiments.common import arguments, print_table, timed, use_threads, with_peak_memory

PARTS = ["patches", "million", "arrays", "features", "zeros", "pair", "scaling", "threads"]
SIDE = 8
FILLED_PATCHES = 1000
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


@torch.no_grad()
def fitted(splits: Splits, seed: int, **options: Any) -> tuple[torchtt.Density, float, float]:
    """The default fit, its mean test log-likelihood and its seconds. It never trains on validation rows."""
    options |= {"validation": splits["valid"], "seed": seed, "progress": False}
    model, seconds = timed(torchtt.fit_likelihood, splits["train"], **options)
    return model, float(model.log_prob(splits["test"]).mean()), seconds


def described(model: torchtt.TreeDensity) -> str:
    """Its blocks, as laws x variables."""
    blocks = [leaf for leaf in model.leaves if isinstance(leaf, torchtt.bases.GaussianBlock)]
    return ", ".join(f"{block.size} × {len(block.columns)}" for block in blocks) or "none"


def patch_rows(splits: Splits, model: torchtt.TreeDensity, score: float, seconds: float) -> Iterator[list[Any]]:
    yield [f"torchtt, {described(model)}", f"{score:.2f}", f"{seconds:.0f}"]
    for laws, iterations in ((1, 1), (32, 25)):
        peer, seconds = timed(GaussianMixture(laws, max_iter=iterations, random_state=0).fit, splits["train"])
        yield [f"GaussianMixture, {laws}", f"{peer.score(splits['test']):.2f}", f"{seconds:.0f}"]


@torch.no_grad()
def filling(splits: Splits, model: torchtt.Density, picture: str) -> Iterator[list[Any]]:
    """Hide the lower half of test patches, and predict it by conditional means."""
    truth = splits["test"][:FILLED_PATCHES]
    seen, hidden = np.split(np.arange(truth.shape[1]), [SIDE * SIDE // 2])
    gappy = truth.copy()
    gappy[:, hidden] = np.nan
    mean, covariance = splits["train"].mean(0), np.cov(splits["train"].T)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, hidden)])
    by_gaussian, by_model = gappy.copy(), gappy.copy()
    by_gaussian[:, hidden] = mean[hidden] + (truth[:, seen] - mean[seen]) @ gain
    by_model[:, hidden] = np.stack([model.conditional(gappy, variable).mean() for variable in hidden], 1)
    whole = multivariate_normal(mean, covariance).logpdf(truth)
    half = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(truth[:, seen])
    results = {
        "one Gaussian": (by_gaussian, whole - half),
        "torchtt": (by_model, model.log_prob(truth) - model.log_prob(gappy)),
    }
    for name, (filled, log_likelihoods) in results.items():
        errors = 256 * (filled - truth)[:, hidden]
        yield [
            name,
            f"{np.sqrt((errors**2).mean()):.2f}",
            f"{np.abs(errors).mean():.2f}",
            f"{log_likelihoods.mean():.1f}",
        ]
    if picture:
        # Flat patches show nothing, so take evenly spaced ones from the tenth with most contrast in the seen half.
        shown = truth[:, seen].std(1).argsort()[-FILLED_PATCHES // 10 :: FILLED_PATCHES // 100]
        lines = {"given": gappy[shown], "truth": truth[shown], "torchtt,\nmean": by_model[shown]}
        lines["torchtt,\na draw"] = model.impute(gappy[shown], seed=0).numpy()
        lines["one Gaussian,\nmean"] = by_gaussian[shown]
        draw_patches(lines, picture)


def draw_patches(lines: dict[str, np.ndarray], path: str) -> None:
    """One line of patches for each entry. A column has one grey scale."""
    figure = Figure(figsize=(9, 0.85 * len(lines)), layout="constrained")
    reaches = np.abs(lines["truth"]).max(1)
    for panels, (name, rows) in zip(figure.subplots(len(lines), len(reaches)), lines.items(), strict=True):
        panels[0].set_ylabel(name, rotation=0, ha="right", va="center")
        for panel, pixels, reach in zip(panels, rows, reaches, strict=True):
            # A patch sums to 0, which gives its last pixel back.
            panel.imshow(np.append(pixels, -pixels.sum()).reshape(SIDE, SIDE), cmap="gray", vmin=-reach, vmax=reach)
            panel.set(xticks=[], yticks=[], facecolor="#cfe0f1")
    figure.savefig(path, dpi=90)


def million(folder: Path, seed: int) -> list[Any]:
    model, score, seconds = fitted(patches(folder, 1_000_000, seed), seed)
    return [described(model), f"{score:.2f}", f"{seconds:.0f}"]


def validated_mixture(splits: Splits, sizes: list[int]) -> GaussianMixture:
    """scikit-learn's mixture with the number of laws and the ridge that suit the validation rows best."""
    candidates = (GaussianMixture(size, reg_covar=ridge, random_state=0) for size in sizes for ridge in (0.001, 0.03))
    return max((each.fit(splits["train"]) for each in candidates), key=lambda each: each.score(splits["valid"]))


def arrays(folder: Path, sizes: list[int], seed: int) -> Iterator[list[Any]]:
    for path in sorted(folder.glob("*.npz")):
        splits = array_scores(path, seed)
        baseline = norm.logpdf(splits["test"]).sum(1).mean()
        mixture, mixture_seconds = timed(validated_mixture, splits, sizes)
        model, score, seconds = fitted(splits, seed)
        scores = [LedoitWolf().fit(splits["train"]).score(splits["test"]), mixture.score(splits["test"]), score]
        shape = "{:,} × {}".format(*splits["train"].shape)
        gains = [f"{each - baseline:.2f}" for each in scores]
        yield [path.stem, shape, *gains, f"{mixture_seconds:.1f}", f"{seconds:.1f}", described(model)]


def zeros(folder: Path, seed: int) -> Iterator[list[Any]]:
    """Raw ReLU features, whose zeros are point masses, with and without blocks."""
    splits = split(normal_rows(folder / "features" / "CIFAR10_0.npz", np.random.default_rng(seed))[:, :128])
    for blocks in (True, False):
        model, score, seconds = fitted(splits, seed, blocks=blocks)
        shares = [float((rows == 0).sum() / np.prod(rows.shape)) for rows in (splits["test"], model.sample(2000, seed))]
        yield [described(model), f"{score:.2f}", *(f"{share:.3f}" for share in shares), f"{seconds:.0f}"]


def pair(seed: int) -> Iterator[list[Any]]:
    """A standard normal variable, and the same plus noise of deviation 0.01."""
    truth = multivariate_normal([0, 0], [[1, 1], [1, 1 + 0.01**2]], seed=seed)
    test = truth.rvs(20_000)
    for count in (1000, 10_000):
        model, seconds = timed(torchtt.fit_likelihood, truth.rvs(count), seed=seed, progress=False)
        score = float(model.log_prob(test).detach().mean())
        yield [f"{count:,}", f"{truth.logpdf(test).mean():.3f}", f"{score:.3f}", f"{seconds:.1f}"]


def factor_rows(count: int, width: int, seed: int) -> np.ndarray:
    """Normal rows in which 20 hidden factors tie all the variables."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(20, width))
    rows = rng.normal(size=(count, width))
    for part in np.array_split(rows, 1 + count // 1000):
        part += rng.normal(size=(len(part), 20)) @ loadings
    return rows


def factor_fit(count: int, width: int, seed: int) -> list[Any]:
    rows = factor_rows(count + 1000, width, seed)
    model, seconds = timed(torchtt.fit_likelihood, rows[:count], seed=seed, progress=False)
    peer, peer_seconds = timed(LedoitWolf().fit, rows[:count])
    lead = float(model.log_prob(rows[count:]).detach().mean()) - peer.score(rows[count:])
    return [f"{count:,} × {width:,}", described(model), f"{lead:.2f}", f"{peer_seconds:.1f}", f"{seconds:.1f}"]


def scaling(seed: int) -> Iterator[list[Any]]:
    for count, width in ((5000, 200), (50_000, 200), (5000, 2000)):
        cells, peak = with_peak_memory(factor_fit, count, width, seed)
        yield [*cells, f"{peak:.2f}"]


def threads(folder: Path, seed: int) -> Iterator[list[Any]]:
    """Wall seconds, so the cores must be idle."""
    jobs = {
        "100,000 patches": patches(folder, 100_000, seed),
        "CIFAR10_0": array_scores(folder / "features" / "CIFAR10_0.npz", seed),
        "5,000 × 1,000": split(factor_rows(6250, 1000, seed)),
    }
    for name, splits in jobs.items():
        seconds = []
        for count in (1, 2):
            use_threads(count)
            start = time.perf_counter()
            torchtt.fit_likelihood(splits["train"], validation=splits["valid"], seed=seed, progress=False)
            seconds.append(time.perf_counter() - start)
        yield [name, f"{seconds[0]:.1f}", f"{seconds[1]:.1f}", f"{seconds[0] / seconds[1]:.2f}"]


def main() -> None:
    options = arguments(__doc__, PARTS, data=True, picture="")
    folder, seed = options.data, options.seed
    if "patches" in options.only:
        splits = patches(folder, 100_000, seed)
        model, score, seconds = fitted(splits, seed)
        print_table(["100,000 patches", "test nats", "seconds"], patch_rows(splits, model, score, seconds))
        header = ["hidden half", "root mean square error", "mean absolute error", "nats given the other half"]
        print_table(header, filling(splits, model, options.picture))
    if "million" in options.only:
        cells, peak = with_peak_memory(million, folder, seed)
        print_table(["1,000,000 patches", "test nats", "seconds", "peak GiB"], [[*cells, f"{peak:.2f}"]])
    header = ["data", "rows × d", "LedoitWolf", "GaussianMixture", "torchtt", "mixture s", "torchtt s", "blocks"]
    if "arrays" in options.only:
        print_table(header, arrays(folder / "outliers", [1, 2, 4, 8, 16], seed))
    if "features" in options.only:
        print_table(header, arrays(folder / "features", [1, 2, 4], seed))
    if "zeros" in options.only:
        print_table(["blocks", "test nats", "zeros in test rows", "zeros in draws", "seconds"], zeros(folder, seed))
    if "pair" in options.only:
        print_table(["rows", "truth", "torchtt", "seconds"], pair(seed))
    if "scaling" in options.only:
        print_table(["rows × d", "blocks", "nats over LedoitWolf", "its seconds", "seconds", "peak GiB"], scaling(seed))
    if "threads" in options.only:
        print_table(["data", "one thread, seconds", "two threads", "ratio"], threads(folder, seed))


if __name__ == "__main__":
    main()
