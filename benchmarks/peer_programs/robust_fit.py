"""The χ² robust logistic fit with ρ = 1, as its dual: ν + √3 × √mean((loss − ν)₊²)."""

import contextlib
import sys
import time

import measuring
import numpy as np

data = np.load(sys.argv[2])
features, signs = data["features"], 1.0 - 2 * data["labels"]


def lbfgs():
    import torch

    rows, against = torch.from_numpy(features), torch.from_numpy(signs).float()

    def attempt(goal, iterations):
        """The seconds to the first value at or below the goal, and the least value."""
        x, seen, start = torch.zeros(102, requires_grad=True), [], time.perf_counter()
        optimiser = torch.optim.LBFGS(
            [x], max_iter=iterations, line_search_fn="strong_wolfe", tolerance_change=1e-12
        )

        def closure():
            optimiser.zero_grad()
            losses = torch.nn.functional.softplus(against * (rows @ x[:100] + x[100]))
            value = x[101] + (3 * (losses - x[101]).relu().square().mean() + 1e-20).sqrt()
            seen.append((value.item(), time.perf_counter() - start))
            value.backward()
            return value

        optimiser.step(closure)
        return next((clock for value, clock in seen if value <= goal), None), min(seen)[0]

    optimum = attempt(0, 300)[1]
    measuring.report(
        "torch", seconds=[attempt(1.01 * optimum, 100)[0] for _ in range(15)], optimum=optimum
    )


def convex(limit=120):
    import cvxpy as cp

    w, b, level, start = cp.Variable(100), cp.Variable(), cp.Variable(), time.perf_counter()
    losses = cp.logistic(cp.multiply(signs, features @ w + b))
    problem = cp.Problem(
        cp.Minimize(level + np.sqrt(3 / len(signs)) * cp.norm(cp.pos(losses - level)))
    )
    with contextlib.suppress(cp.SolverError):  # out of time
        problem.solve(
            cp.CLARABEL, tol_gap_rel=1e-2, tol_gap_abs=1e-3, tol_feas=1e-3, time_limit=limit
        )
    done = w.value is not None and problem.objective.value <= float(sys.argv[3])
    measuring.report("cvxpy", seconds=[time.perf_counter() - start], reached=bool(done))


lbfgs() if sys.argv[1] == "lbfgs" else convex()
