"""The released path of `dependence`."""

from torchtt.tabular.dependence import find_dependences

find_ties = find_dependences
