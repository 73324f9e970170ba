"""Every way to draw refuses a sample that cannot fit in memory, and no layer takes rows of the wrong width."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from torchtt import ConditionalDensity, DensityLayer, Mixture, TooLargeError, TreeDensity, fit_l2, problems
from torchtt.bases import Spline
from torchtt.tabular import TableDensity

CONTEXTS = torch.zeros(3, 4)


def plane():
    return TreeDensity.random([Spline(0, 1)] * 2, ranks=2)


def distributions(**options):
    return [
        plane().distribution(**options),
        ConditionalDensity(plane(), 4)(CONTEXTS, **options),
        DensityLayer(2)(**options),
        DensityLayer(2, context=4)(CONTEXTS, **options),
    ]


@pytest.mark.parametrize("n", [10**12, 10**30])
def test_too_many_samples_are_refused_on_every_path(n):
    signed = fit_l2(np.random.default_rng(0).random((50, 2)), ranks=1)
    table = TableDensity(random_state=0).fit(pd.DataFrame({"kind": ["a", "b"] * 10, "side": ["l", "r"] * 10}))
    problem = problems.make("markov", 0)
    draws = [draw for model in (plane(), signed, Mixture([plane(), plane()])) for draw in (model.sample, model.rsample)]
    draws += [table.sample, lambda n: table.sample(n, given={"kind": "a"}), partial(problem.sample, seed=0)]
    for draw in draws:
        with pytest.raises(TooLargeError, match="needs"):
            draw(n)
    for distribution in distributions():
        for draw in (distribution.sample, distribution.rsample):
            with pytest.raises(TooLargeError, match="needs"):
                draw([1000, n // 1000])


@pytest.mark.parametrize("width", [1, 3])
def test_rows_of_the_wrong_width_are_refused_without_validation(width):
    for distribution in distributions(validate_args=False):
        with pytest.raises(ValueError, match="shape"):
            distribution.log_prob(torch.zeros(3, width))
    for layer in (ConditionalDensity(plane(), 4), DensityLayer(2, context=4)):
        with pytest.raises(ValueError, match="shape"):
            layer(torch.zeros(3, width), validate_args=False)
