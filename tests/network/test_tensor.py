import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close, dense, networks, nonnegative, seeds, trees
from torchtt import DimensionTree, TooLargeError, TreeTensor, bases


def unfolding(table, node):
    table = table.movedim(sorted(node), list(range(len(node))))
    return table.reshape(table.shape[: len(node)].numel(), -1)


@given(networks(), st.data())
def test_dense_round_trip(network, data):
    table = dense(network)
    close(network.to_dense(), table)
    close(network.norm(), table.norm())
    close(dense(TreeTensor.from_dense(table, data.draw(trees(table.ndim)))), table)


@given(networks(), st.data())
def test_orthogonalisation_leaves_the_norm_in_one_node(network, data):
    node = data.draw(st.integers(0, network.tree.root))
    result = network.orthogonalize(network.tree.nodes[node])
    close(dense(result), dense(network))
    cores = result.cores()
    close(cores[node].norm(), dense(network).norm())
    for other, variables in enumerate(network.tree.nodes):
        if not variables >= network.tree.nodes[node]:
            frame = cores[other].flatten(0, -2)
            close(frame.T @ frame, torch.eye(frame.shape[1]))


@given(networks())
def test_singular_values(network):
    for node, values in network.singular_values().items():
        close(values, torch.linalg.svdvals(unfolding(dense(network), node))[: len(values)])


@given(networks(), st.data(), seeds)
def test_algebra_on_any_two_trees(first, data, seed):
    second = TreeTensor.random(data.draw(trees(first.tree.d)), first.sizes, 2, seed)
    a, b = dense(first), dense(second)
    close(dense(first + second), a + b)
    close(dense(first - 2 * second), a - 2 * b)
    close(dense(first * second), a * b)
    close(first.inner(second), (a * b).sum())
    assert (first + first).truncate().ranks == first.ranks


@given(trees(), st.booleans())
def test_factorised_nodes(tree, factorised):
    network = nonnegative([bases.Categorical(3)] * tree.d, tree, factorised=factorised).network
    close(network.to_dense(), dense(network))
    close(dense(network).sum(), 1)
    close(network.inner(network), dense(network).square().sum())
    close(dense(network.truncate()), dense(network))


@given(networks(max_d=6), st.data(), st.sampled_from([1e-12, 0.05, 0.4]))
def test_with_tree_and_truncation_keep_their_tolerance(network, data, tol):
    target, table = data.draw(trees(network.tree.d)), dense(network)
    moved = network.with_tree(target, tol)
    assert moved.tree.children == target.children
    for result in (moved, network.truncate(tol)):
        assert (dense(result) - table).norm() <= (tol + 1e-13) * table.norm()
        assert result.tree.is_admissible(result.ranks, result.sizes)
    if tol < 1e-9:
        assert moved.ranks == {
            node: torch.linalg.matrix_rank(unfolding(table, node), rtol=1e-11) for node in target.nodes
        }


def test_truncation_by_rank_is_optimal_for_a_matrix(generator):
    matrix = torch.randn(6, 5, generator=generator, dtype=torch.float64)
    cut = TreeTensor.from_dense(matrix).truncate(ranks=2)
    close((dense(cut) - matrix).norm(), torch.linalg.svdvals(matrix)[2:].norm())


@given(networks(max_d=6))
def test_optimize_tree_never_loses(network):
    result = network.optimize_tree()
    assert result.complexity <= network.complexity
    close(dense(result), dense(network))


def test_optimize_tree_finds_structure_under_noise(generator):
    first, second = torch.rand(2, 5, 5, generator=generator, dtype=torch.float64)
    table = torch.einsum("ac,bd->abcd", first, second) + 1e-4 * torch.randn(5, 5, 5, 5, generator=generator)
    result = TreeTensor.from_dense(table).optimize_tree(tol=1e-2)
    assert result.tree == DimensionTree(((0, 2), (1, 3))) and (dense(result) - table).norm() < 1e-2 * table.norm()


def test_swap():
    network = TreeTensor.random(DimensionTree.linear(4), [3] * 4, 2)
    swapped = network.swap([0], [3])
    assert swapped.tree == DimensionTree.linear([3, 1, 2, 0])
    close(dense(swapped), dense(network))


def test_a_deep_network_copies_and_truncates():
    network = TreeTensor.random(DimensionTree.linear(1200), [2] * 1200, 2)
    assert len(copy.deepcopy(network).state_dict()) == 2399
    assert all(core.isfinite().all() and core.any() for core in network.truncate().cores())


def test_refusals():
    with pytest.raises(TooLargeError, match="dense table needs .* GiB"):
        TreeTensor.random(DimensionTree.balanced(40), [2] * 40, 2).to_dense()
    with pytest.raises(TooLargeError, match="arity"):
        TreeTensor.random(DimensionTree.trivial(40), [4] * 40, 4)
    with pytest.raises(ValueError, match="does not fit"):
        TreeTensor(DimensionTree((0, 1)), [torch.ones(2, 2), torch.ones(2, 3), torch.ones(2, 2, 1)])
