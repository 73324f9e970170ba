"""Classical models as tree densities."""

from torchtt.density.classical import graphical_model, independent, markov_chain, mixture

__all__ = ["graphical_model", "independent", "markov_chain", "mixture"]
