"""tensap's density estimation, with the settings of its own tutorial."""

import time
from typing import Any

import numpy as np
import tensap


def _solver(x: np.ndarray, bounds: np.ndarray, states: int, seed: int) -> tuple[Any, Any]:
    """A solver on a random linear tree, and the function that evaluates its bases. ``states`` is 0 for Legendre."""
    np.random.seed(seed)
    solver = tensap.TreeBasedTensorLearning.tensor_train_tucker(x.shape[1], tensap.DensityL2LossFunction())
    solver.tree.dim2ind = np.random.permutation(solver.tree.dim2ind)
    solver.tree = solver.tree.update_dims_from_leaves()
    if not states:
        laws = [tensap.UniformRandomVariable(-bound, bound) for bound in bounds]
        families = [tensap.PolynomialFunctionalBasis(law.orthonormal_polynomials(), range(51)) for law in laws]
        solver.bases = tensap.FunctionalBases(families)

    def features(rows: np.ndarray) -> Any:
        # tensap's own delta basis loops over rows in Python, which would count against it.
        return [np.eye(states)[column] * states**0.5 for column in rows.T] if states else solver.bases.eval(rows)

    solver.training_data, solver.bases_eval = x, features(x)
    solver.display = False
    solver.initialization_type = "random"
    solver.tolerance.update(on_error=-np.inf, on_stagnation=1e-6)
    solver.alternating_minimization_parameters.update(stagnation=1e-6, max_iterations=50)
    solver.linear_model_learning.regularization = False
    solver.linear_model_learning.basis_adaptation = not states
    solver.linear_model_learning.error_estimation = True
    return solver, features


def fit(x: np.ndarray, bounds: np.ndarray, states: int, seed: int) -> dict[str, Any]:
    """The adaptive fit: 20 rank steps, tree and degree adaptation, a tenth held out."""
    start, held = time.perf_counter(), len(x) // 10
    solver, features = _solver(x[held:], bounds, int(states), seed)
    solver.test_error, solver.test_data, solver.bases_eval_test = True, x[:held], features(x[:held])
    solver.rank_adaptation = solver.tree_adaptation = solver.model_selection = True
    solver.rank_adaptation_options.update(max_iterations=20, theta=0.8, early_stopping=True, early_stopping_factor=0.1)
    solver.tree_adaptation_options["tolerance"] = 1e-6
    tensor = solver.solve()[0].tensor
    result = {"seconds": time.perf_counter() - start, "leaves": tensor.tree.dim2ind - 1, "root": tensor.tree.root - 1}
    result["values"] = tensor.tensor_matrix_product_eval_diag(features(x[:100])).data.ravel()
    for node, core in enumerate(tensor.tensors):
        result[f"core{node}"], result[f"children{node}"] = core.data, tensor.tree.children(node + 1) - 1
    return result


def sweep(x: np.ndarray, bounds: np.ndarray, rank: int) -> dict[str, Any]:
    """The time of one sweep, as the difference between runs of four and of one, and that of an evaluation."""
    seconds = []
    for sweeps in (1, 4):
        solver, _ = _solver(x, bounds, 0, seed=0)
        solver.rank = int(rank)
        solver.alternating_minimization_parameters.update(stagnation=0, max_iterations=sweeps)
        start = time.perf_counter()
        function = solver.solve()[0]
        seconds.append(time.perf_counter() - start)
    evaluations = []
    for _ in range(3):
        start = time.perf_counter()
        function(x)
        evaluations.append(time.perf_counter() - start)
    return {"sweep": (seconds[1] - seconds[0]) / 3, "evaluation": float(np.median(evaluations))}
