"""Patterns within one column: steps, notations, cycles, heaps, heavy tails and keys."""
