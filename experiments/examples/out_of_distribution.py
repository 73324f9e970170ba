"""Out-of-distribution scores from a classifier's features, with the class as a discrete variable.

python -m experiments.examples.out_of_distribution --config configs/out_of_distribution.yaml
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score, roc_curve
from torch import Tensor, nn

from experiments import common
from experiments.examples import training
from torchtt import DensityLayer
from torchtt.bases import Categorical


@dataclass
class Settings(training.Settings):
    """The settings of the classifier.

    Args:
        features: The width of its last hidden layer.
        known: For each trial, the digits that it is trained on. The others are out of distribution.
    """

    features: int = 64
    known: list[list[int]] = field(default_factory=lambda: [[0, 1, 2, 3, 4, 5]])


class Classifier(training.Example):
    def __init__(self, settings: Settings, classes: int) -> None:
        super().__init__(settings)
        self.body = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, settings.features), nn.ReLU())
        self.logits = nn.Linear(settings.features, classes)
        self.density = DensityLayer([Categorical(classes), settings.features]).requires_grad_(False)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, classes = batch
        features = self.body(images)
        self.density.update(torch.cat([classes[:, None], features], 1))
        return nn.functional.cross_entropy(self.logits(features), classes)


def mahalanobis(features: Tensor, classes: Tensor, test: Tensor) -> np.ndarray:
    """The distance to the nearest class mean under one shared covariance, fitted after the training."""
    means = torch.stack([features[classes == number].mean(0) for number in classes.unique()])
    shared = LedoitWolf(assume_centered=True).fit(features - means[classes])
    return np.min([shared.mahalanobis(test - mean) for mean in means], 0)


def trial(settings: Settings, known: Tensor, digits: tuple) -> tuple[dict[str, np.ndarray], Tensor, list[float]]:
    """Each method's scores of the test digits, which of those are new, and the two accuracies on the others."""
    (images, labels), (test_images, test_labels) = digits
    is_known, is_new = torch.isin(labels, known), ~torch.isin(test_labels, known)
    images, classes = images[is_known], torch.searchsorted(known, labels[is_known])
    torch.manual_seed(settings.seed)
    model = Classifier(settings, len(known))
    training.fit(model, "".join(map(str, known.tolist())), images, classes, monitor=True)
    with torch.no_grad():
        features = model.body(test_images)
        logits = model.logits(features)
        # With NaN for the class, the density is that of the features alone.
        rows = nn.functional.pad(features, (1, 0), value=torch.nan)
        scores = {
            "DensityLayer": -model.density().log_prob(rows).numpy(),
            "Mahalanobis": mahalanobis(model.body(images), classes, features),
            "softmax": -logits.log_softmax(1).amax(1).numpy(),
        }
        of_class = model.density().conditional(rows, 0)
        posterior = torch.stack([of_class.prob(number) for number in range(len(known))], 1)
    accuracies = [(known[found.argmax(1)] == test_labels)[~is_new].double().mean() for found in (posterior, logits)]
    return scores, is_new, accuracies


def main() -> None:
    settings = training.read_settings(Settings)
    digits = training.digits(settings.seed)
    figure = Figure(figsize=(3.6 * len(settings.known), 3.6), layout="constrained")
    rows = []
    for known, axes in zip(settings.known, figure.subplots(1, len(settings.known), squeeze=False)[0], strict=True):
        scores, is_new, accuracies = trial(settings, torch.tensor(sorted(known)), digits)
        figures = [*(roc_auc_score(is_new, score) for score in scores.values()), *accuracies]
        rows.append([known, *(f"{value:.3f}" for value in figures)])
        for name, score in scores.items():
            axes.plot(*roc_curve(is_new, score)[:2], label=name)
        axes.set(title=f"trained on {known}", xlabel="known digits flagged", ylabel="new digits flagged")
        axes.legend()
    common.print_table(["known digits", *scores, "accuracy of the layer", "of the classifier"], rows)
    training.save_picture(figure, settings, "out_of_distribution")


if __name__ == "__main__":
    main()
