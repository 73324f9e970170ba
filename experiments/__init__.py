"""The paper's problems, and benchmarks beside peers."""
