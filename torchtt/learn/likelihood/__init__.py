"""Non-negative networks fitted by likelihood."""
