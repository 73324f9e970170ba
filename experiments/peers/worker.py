"""The peer's side of :func:`run_peer`: MODULE TASK FILE."""

import importlib
import sys

import numpy as np

if __name__ == "__main__":
    module, task, exchange = sys.argv[1:]
    with np.load(exchange) as arrays:
        arguments = {name: arrays[name][()] for name in arrays}
    np.savez(exchange, **getattr(importlib.import_module(module), task)(**arguments))
