"""A policy over four linked, masked actions with an entropy bonus, beside independent softmaxes.

Each of four robots picks one of four crates, among those that it can reach. Two robots work as a pair, and earn a
crate's value only if both pick it. The best policy under an entropy bonus is known, so the table includes it.

python -m experiments.examples.policy --config configs/policy.yaml
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from experiments import common
from experiments.examples import training
from torchtt import DensityLayer
from torchtt.bases import Categorical

ROBOTS = CRATES = 4
FEATURES = 64
TEST_STATES = 2000
ALL_ACTIONS = torch.cartesian_prod(*[torch.arange(CRATES)] * ROBOTS)[:, None]


@dataclass
class Settings(training.Settings):
    """The settings of both policies.

    Args:
        steps: The steps of the optimiser.
        bonus: The reward for each nat of entropy.
    """

    steps: int = 1000
    bonus: float = 0.15


class States(NamedTuple):
    """The values (n, crates), and which crates each robot can reach (n, robots, crates)."""

    values: Tensor
    legal: Tensor

    @classmethod
    def drawn(cls, count: int) -> "States":
        legal = torch.rand(count, ROBOTS, CRATES) < 0.75
        legal[:, :, 0] = True  # so that every robot has a choice to make
        return cls(0.8 + 0.2 * torch.rand(count, CRATES), legal)

    def reward(self, actions: Tensor) -> Tensor:
        """Of actions (..., n, robots). Robot 0 works with robot 2, and 1 with 3."""
        first, second = actions.long().split(2, -1)
        return (self.values[torch.arange(len(self.values))[:, None], first] * (first == second)).sum(-1)


class Policy(nn.Module):
    """A perceptron under a `DensityLayer`, or under one softmax for each robot."""

    def __init__(self, joint: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(CRATES + ROBOTS * CRATES, FEATURES), nn.ReLU())
        if joint:
            self.head: nn.Module = DensityLayer([Categorical(CRATES)] * ROBOTS, FEATURES)
        else:
            self.head = nn.Linear(FEATURES, ROBOTS * CRATES)

    def forward(self, states: States) -> Distribution:
        output = self.head(self.body(torch.cat([states.values, states.legal.flatten(1)], 1)))
        if isinstance(self.head, DensityLayer):
            return output.restrict({robot: states.legal[:, robot] for robot in range(ROBOTS)})
        logits = output.view_as(states.legal).masked_fill(~states.legal, -torch.inf)
        return Independent(torch.distributions.Categorical(logits=logits), 1)


def train(policy: Policy, settings: Settings) -> None:
    """REINFORCE, with the mean reward of several draws as the baseline."""
    optimiser = torch.optim.Adam(policy.parameters(), settings.rate)
    for _ in range(settings.steps):
        states = States.drawn(settings.batch_size)
        distribution = policy(states)
        actions = distribution.sample((16,))
        rewards = states.reward(actions)
        surrogate = ((rewards - rewards.mean(0)) * distribution.log_prob(actions)).mean(0)
        optimiser.zero_grad()
        (-(surrogate + settings.bonus * distribution.entropy()).mean()).backward()
        optimiser.step()


def figures(log_probs: Tensor, states: States, bonus: float) -> list[str]:
    """The mean reward, entropy and objective, from the log-probabilities of `ALL_ACTIONS` in each state."""
    reward = (log_probs.exp() * states.reward(ALL_ACTIONS)).sum(0).mean()
    entropy = torch.special.entr(log_probs.exp()).sum(0).mean()
    return [f"{figure:.3f}" for figure in (reward, entropy, reward + bonus * entropy)]


def best_log_probs(states: States, bonus: float) -> Tensor:
    """The best policy is the softmax of the rewards over the bonus, among the legal actions."""
    is_legal = states.legal[:, torch.arange(ROBOTS), ALL_ACTIONS[:, 0]].all(-1).T
    return (states.reward(ALL_ACTIONS) / bonus).masked_fill(~is_legal, -torch.inf).log_softmax(0)


def main() -> None:
    settings = training.read_settings(Settings)
    torch.manual_seed(settings.seed)
    test = States.drawn(TEST_STATES)
    results = [["the best policy", *figures(best_log_probs(test, settings.bonus), test, settings.bonus), ""]]
    for name, joint in (("independent softmaxes", False), ("DensityLayer", True)):
        policy = Policy(joint)
        seconds = common.timed(train, policy, settings)[1]
        with torch.no_grad():
            log_probs = policy(test).log_prob(ALL_ACTIONS)
        results.append([name, *figures(log_probs, test, settings.bonus), f"{seconds:.0f}"])
    common.print_table(["policy", "reward", "entropy", "reward + bonus × entropy", "seconds"], results)


if __name__ == "__main__":
    main()
