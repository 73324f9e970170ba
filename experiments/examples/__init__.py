"""Worked examples of `DensityLayer` under Lightning, each beside its usual peers."""
