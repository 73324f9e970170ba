import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import dense, trees
from torchtt import DimensionTree, TreeTensor


def inner_sets(tree):
    return {tuple(sorted(node)) for node in tree.nodes if len(node) > 1}


def test_named_trees():
    assert inner_sets(DimensionTree.linear([2, 0, 1])) == {(0, 2), (0, 1, 2)}
    assert inner_sets(DimensionTree.balanced(4)) == {(0, 1), (2, 3), (0, 1, 2, 3)}
    assert inner_sets(DimensionTree.trivial(3)) == {(0, 1, 2)}
    assert DimensionTree(((1, 0), 2)) == DimensionTree((2, (0, 1))) != DimensionTree((0, (1, 2)))
    assert DimensionTree.random(9, seed=1) == DimensionTree.random(9, seed=1) != DimensionTree.random(9, seed=2)
    assert DimensionTree((0,)).nodes == (frozenset({0}),)


@pytest.mark.parametrize("nested", [(0, 0), (0, 2), (1, 2), (0, ()), (0, "1"), (0, -1), (0, 1.0), ()])
def test_a_tree_must_be_a_partition(nested):
    with pytest.raises(ValueError, match="tree"):
        DimensionTree(nested)


def test_printed_forms():
    tree = DimensionTree(((0, 2), 1))
    assert repr(tree) == "DimensionTree(((0, 2), 1))"
    assert tree.render(2, "abc").splitlines() == [
        "{a, b, c}  rank 1",
        "|- {a, c}  rank 2",
        "|  |- a  rank 2",
        "|  `- c  rank 2",
        "`- b  rank 2",
    ]


def test_swap():
    assert DimensionTree.linear(4).swap({0, 1}, 3) == DimensionTree(((3, 2), (0, 1)))
    with pytest.raises(ValueError, match="ancestor"):
        DimensionTree.linear(4).swap({0, 1}, 0)


def test_deep_trees_do_not_recurse():
    tree = DimensionTree.linear(2000)
    assert pickle.loads(pickle.dumps(tree)).children == copy.deepcopy(tree).children == tree.children
    assert repr(tree).count("(") == 2000 and str(tree).count("\n") == 3998


@given(trees(), st.integers(1, 6))
def test_lowered_ranks_are_those_of_a_generic_tensor(tree, rank):
    sizes = [2 + variable % 2 for variable in range(tree.d)]
    network = TreeTensor.random(tree, sizes, rank)
    table = dense(network)
    assert tree.is_admissible(network.ranks, sizes)
    assert tree.complexity(network.ranks, sizes) == sum(weight.numel() for weight in network.parameters())
    for node, expected in network.ranks.items():
        matrix = table.movedim(sorted(node), list(range(len(node)))).flatten(0, len(node) - 1)
        assert torch.linalg.matrix_rank(matrix.reshape(len(matrix), -1)) == expected


def test_inadmissible_and_incomplete_mappings():
    tree = DimensionTree((0, 1))
    assert not tree.is_admissible({frozenset({0}): 2, frozenset({1}): 3}, [4, 4])
    with pytest.raises(ValueError, match="not admissible"):
        tree.admissible_ranks({frozenset({0}): 2, frozenset({1}): 3}, [4, 4])
    with pytest.raises(ValueError, match="lacks"):
        tree.rank_list({frozenset({0}): 2})
