"""A variational autoencoder's learned prior on MNIST digits, beside a standard normal and a flow.

python -m experiments.examples.vae_prior --config configs/vae_prior.yaml
"""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

from experiments import common
from experiments.examples import training
from experiments.layer import spline_flow
from torchtt import DensityLayer

PIXELS, HIDDEN = 784, 256
PRIORS = ("standard normal", "NSF", "DensityLayer, by gradients", "DensityLayer, by update")


@dataclass
class Settings(training.Settings):
    """The settings of the autoencoder.

    Args:
        codes: The number of latent variables.
        importance_draws: For each test digit, in the estimate of its log-likelihood.
    """

    codes: int = 16
    importance_draws: int = 50


class StandardNormal(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("zeros", torch.zeros(features))

    def forward(self) -> Distribution:
        return Independent(Normal(self.zeros, 1), 1)


class Autoencoder(training.Example):
    def __init__(self, settings: Settings, prior: str) -> None:
        super().__init__(settings)
        self.encoder = nn.Sequential(nn.Linear(PIXELS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * settings.codes))
        self.decoder = nn.Sequential(nn.Linear(settings.codes, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, PIXELS))
        self.by_update = prior.endswith("update")
        if prior == "standard normal":
            self.prior = StandardNormal(settings.codes)
        elif prior == "NSF":
            self.prior = spline_flow(settings.codes, 0)
        else:
            self.prior = DensityLayer(settings.codes).requires_grad_(not self.by_update)

    def log_ratios(self, images: Tensor, draws: int) -> Tensor:
        """log p(image, code) - log q(code | image) for draws from q, of shape (draws, n)."""
        means, log_deviations = self.encoder(images).chunk(2, -1)
        posterior = Independent(Normal(means, log_deviations.exp()), 1)
        codes = posterior.rsample((draws,))
        log_prior = self.prior().log_prob(codes)
        if self.by_update and self.training:
            self.prior.update(codes)
        logits = self.decoder(codes)
        errors = nn.functional.binary_cross_entropy_with_logits(logits, images.expand_as(logits), reduction="none")
        return log_prior - errors.sum(-1) - posterior.log_prob(codes)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        bound = self.log_ratios(batch[0].bernoulli(), draws=1).mean()
        self.log("bound", bound)
        return -bound


def main() -> None:
    settings = training.read_settings(Settings)
    (images, _), (test_images, _) = training.digits(settings.seed)
    test_images = test_images.bernoulli(generator=torch.Generator().manual_seed(settings.seed))
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    rows = []
    for prior, axes in zip(PRIORS, figure.subplots(1, len(PRIORS)), strict=True):
        torch.manual_seed(settings.seed)
        model = Autoencoder(settings, prior)
        seconds = training.fit(model, prior, images, monitor=isinstance(model.prior, DensityLayer))
        with torch.no_grad():
            ratios = torch.cat([model.log_ratios(part, settings.importance_draws) for part in test_images.split(50)], 1)
            drawn = model.decoder(model.prior().sample((49,))).sigmoid()
        log_likelihood = ratios.logsumexp(0).mean() - math.log(len(ratios))
        rows.append([prior, f"{ratios.mean():.1f}", f"{log_likelihood:.1f}", f"{seconds:.0f}"])
        axes.imshow(drawn.view(7, 7, 28, 28).transpose(1, 2).reshape(196, 196), cmap="gray_r")
        axes.set_title(prior)
        axes.set_axis_off()
    common.print_table(["prior", "test ELBO", "test log-likelihood", "seconds"], rows)
    training.save_picture(figure, settings, "vae_prior")


if __name__ == "__main__":
    main()
