"""A density of Fashion-MNIST that draws images, and fills in any hidden pixels from their exact conditional law.

python -m experiments.examples.fashion /usr/share/datasets/fashion-mnist
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchtt
from experiments.common import arguments
from experiments.datasets import fashion_mnist
from torchtt.bases import Ordinal

SIDE = 28
SHOWN = 12
SHARE_OF_RANDOM_PIXELS = 0.7


def draw_lines(lines: dict[str, Tensor], path: Path) -> None:
    """One line of images for each entry, with the hidden pixels in blue."""
    figure = Figure(figsize=(10, 0.75 * len(lines)), layout="constrained")
    for axes, (name, images) in zip(figure.subplots(len(lines)), lines.items(), strict=True):
        axes.imshow(torch.cat(images.view(-1, SIDE, SIDE).unbind(), 1), cmap="gray_r", vmin=0, vmax=255)
        axes.set(xticks=[], yticks=[], facecolor="#9cc3e6")
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
    figure.savefig(path, dpi=100)


def main() -> None:
    options = arguments(__doc__, data=True, output=Path("runs/fashion"))
    options.output.mkdir(parents=True, exist_ok=True)
    splits, model_file = fashion_mnist(options.data), options.output / "model.safetensors"
    if not model_file.exists():
        bases = [Ordinal(256)] * SIDE**2
        model = torchtt.fit_likelihood(splits["train"], bases, validation=splits["valid"], seed=options.seed)
        torchtt.save(model, model_file)
    model = torchtt.load(model_file).requires_grad_(False)

    images = torch.tensor(splits["test"][:SHOWN], dtype=torch.float64)
    generator = torch.Generator().manual_seed(options.seed)
    masks = {
        "lower half": torch.arange(SIDE**2) >= SIDE**2 // 2,
        "random pixels": torch.rand(images.shape, generator=generator) < SHARE_OF_RANDOM_PIXELS,
    }
    lines = {"drawn": model.sample(SHOWN, seed=options.seed), "test images": images}
    for name, hidden in masks.items():
        lines[f"{name}\nhidden"] = given = images.masked_fill(hidden, math.nan)
        lines[f"{name}\nfilled in"] = model.impute(given, seed=options.seed)
    draw_lines(lines, options.output / "fashion.png")
    print(f"The picture is {options.output / 'fashion.png'}")


if __name__ == "__main__":
    main()
