"""Regression of three targets in their own units, with missing targets and calibrated intervals.

python -m experiments.examples.regression --config configs/regression.yaml --data DATA
"""

from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Normal

from experiments import common, datasets
from experiments.examples import training
from experiments.layer import spline_flow
from torchtt import DensityLayer

TARGETS = ["median_income", "total_rooms", "median_house_value"]
VALUE = TARGETS.index("median_house_value")
FEATURES = 64
COVERAGES = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
REPORTED = 4
LEVELS = torch.cat([1 - COVERAGES, 1 + COVERAGES]) / 2
# The flow has no quantiles, so they are read off this many draws.
FLOW_DRAWS = 200


@dataclass
class Settings(training.Settings):
    """The settings of the regression.

    Args:
        data: The folder that holds tables/housing.csv.gz.
        missing: The share of the training targets that is removed at random.
        test_rows: How many rows are held out.
    """

    data: str = "data"
    missing: float = 0.3
    test_rows: int = 1000


class Regression(training.Example):
    """The layer as a head. It takes the targets as they are."""

    def __init__(self, settings: Settings, inputs: Tensor, targets: Tensor) -> None:
        super().__init__(settings)
        self.body = nn.Sequential(nn.Linear(inputs.shape[1], 128), nn.ReLU(), nn.Linear(128, FEATURES), nn.ReLU())
        self.head = self.make_head()

    def make_head(self) -> nn.Module:
        return DensityLayer(len(TARGETS), FEATURES)

    def log_prob(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.head(self.body(inputs)).log_prob(targets)

    def quantiles(self, inputs: Tensor, given: Tensor) -> Tensor:
        """Of the house value at `LEVELS`, given the other targets that are not NaN."""
        return self.head(self.body(inputs)).quantile(given, VALUE, LEVELS)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = -self.log_prob(*batch).mean()
        self.log("loss", loss)
        return loss


class Standardised(Regression):
    """The peers need standardised targets."""

    def __init__(self, settings: Settings, inputs: Tensor, targets: Tensor) -> None:
        super().__init__(settings, inputs, targets)
        self.register_buffer("location", targets.nanmean(0))
        self.register_buffer("scale", (targets - self.location).square().nanmean(0).sqrt())


class NormalRegression(Standardised):
    """A mean and a variance for each target, with the missing ones masked out of the loss."""

    def make_head(self) -> nn.Module:
        return nn.Linear(FEATURES, 2 * len(TARGETS))

    def law(self, inputs: Tensor) -> Normal:
        means, spreads = self.head(self.body(inputs)).chunk(2, 1)
        return Normal(self.location + self.scale * means, self.scale * (nn.functional.softplus(spreads) + 1e-3))

    def log_prob(self, inputs: Tensor, targets: Tensor) -> Tensor:
        filled = torch.where(targets.isnan(), self.location, targets)
        return (self.law(inputs).log_prob(filled) * ~targets.isnan()).sum(1)

    def quantiles(self, inputs: Tensor, given: Tensor) -> Tensor:
        return self.law(inputs).icdf(LEVELS[:, None, None])[:, :, VALUE].T


class FlowRegression(Standardised):
    """A flow cannot integrate a target out, so it learns from the complete rows."""

    def make_head(self) -> nn.Module:
        return spline_flow(len(TARGETS), FEATURES)

    def log_prob(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return super().log_prob(inputs, (targets - self.location) / self.scale) - self.scale.log().sum()

    def quantiles(self, inputs: Tensor, given: Tensor) -> Tensor:
        draws = torch.cat([self.head(self.body(part)).sample((FLOW_DRAWS,)) for part in inputs.split(50)], 1)
        return (self.location + self.scale * draws)[:, :, VALUE].quantile(LEVELS, 0).T


def housing(settings: Settings) -> tuple[Tensor, Tensor]:
    """Shuffled rows of standardised inputs, and of targets in their own units."""
    table = datasets.numeric(Path(settings.data), "housing").sample(frac=1, random_state=settings.seed)
    # Values are capped at $500,001. A point mass has no density, so those districts are left out.
    table = table[table["median_house_value"] < 500_000]
    inputs = table.drop(columns=TARGETS)
    inputs = (inputs - inputs.mean()) / inputs.std()
    return torch.tensor(inputs.to_numpy()).float(), torch.tensor(table[TARGETS].to_numpy()).float()


def main() -> None:
    settings = training.read_settings(Settings)
    torch.manual_seed(settings.seed)
    (test_inputs, inputs), (test_targets, targets) = (
        part.tensor_split([settings.test_rows]) for part in housing(settings)
    )
    targets = targets.masked_fill(torch.rand_like(targets) < settings.missing, torch.nan)
    complete = ~targets.isnan().any(1)
    blank, truth = torch.full_like(test_targets, torch.nan), test_targets[:, VALUE, None]
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    calibration, intervals = figure.subplots(1, 2, width_ratios=[1, 2])
    rows = []

    def report(name: str, model: Regression, given: Tensor, cells: list[str]) -> None:
        low, high = model.quantiles(test_inputs, given).chunk(2, 1)
        covered = ((low <= truth) & (truth <= high)).double().mean(0)
        rows.append([name, f"{covered[REPORTED]:.3f}", f"{(high - low)[:, REPORTED].mean():,.0f}", *cells])
        calibration.plot(COVERAGES, covered - COVERAGES, marker=".", label=name)
        if type(model) is Regression:
            shown = truth[:40, 0].argsort()
            bounds = low[shown, REPORTED] / 1000, high[shown, REPORTED] / 1000
            intervals.fill_between(range(len(shown)), *bounds, step="mid", alpha=0.4, label=name)

    for name, kind in (("DensityLayer", Regression), ("normal head", NormalRegression), ("NSF", FlowRegression)):
        torch.manual_seed(settings.seed)
        model = kind(settings, inputs, targets)
        used = complete if kind is FlowRegression else slice(None)
        seconds = training.fit(model, name, inputs[used], targets[used], monitor=kind is Regression)
        with torch.no_grad():
            report(name, model, blank, [f"{model.log_prob(test_inputs, test_targets).mean():.2f}", f"{seconds:.0f}"])
            if kind is Regression:
                report("DensityLayer, given the other targets", model, test_targets, ["", ""])

    calibration.axhline(0, color="grey", linewidth=0.5)
    calibration.set(xlabel="stated coverage", ylabel="observed less stated coverage")
    calibration.legend(fontsize="small")
    intervals.plot(truth[:40, 0].sort().values / 1000, "k.", label="true value")
    intervals.set(title="90% intervals", xlabel="test district", ylabel="median house value, $1,000")
    intervals.legend(fontsize="small")
    common.print_table(["head", "coverage of 90% intervals", "mean width, $", "test log-likelihood", "seconds"], rows)
    training.save_picture(figure, settings, "regression")


if __name__ == "__main__":
    main()
