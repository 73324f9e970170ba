import pytest
import torch


@pytest.fixture(autouse=True)
def seeded():
    """Distributions draw from the global generator."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
