"""The paper's estimator: closed-form updates on the L2 contrast."""
