"""The thin products, whose rows are cut into pieces of a size that depends on torch's threads."""

import pytest
import torch

from tests.support import close
from torchtt._support.products import correlate, project


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize("stack", [(), (3,)])
def test_pieces_add_up_to_the_whole_product(monkeypatch, threads, stack):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    matrix = torch.randn(*stack, 30, 20, dtype=torch.float64)
    values = torch.randn(*stack, 30, 4001, dtype=torch.float64)
    projected = matrix.mT @ values
    close(project(matrix, values), projected, 1e-9)
    close(correlate(values, projected), values @ projected.mT, 1e-9)
