"""The lowest cost of a whole episode, by multiple shooting with IPOPT.

IPOPT finds a local optimum. That is the global one where the problem is convex, as the motor's is.
"""

import json
import math
from typing import Any

import casadi
import numpy as np

from runtime import InputError
from runtime.backends import cache

from .cases import Case
from .symbolic import SymbolicModel

IPOPT_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8},
}


def optimal_costs(case: Case, model: SymbolicModel) -> np.ndarray:
    """Return each episode's optimum. It is cached under all that it depends on."""
    functions = [model.dynamics.serialize(), model.cost.serialize()]
    arrays = [case.starts, case.references, *model.states, *model.controls]
    numbers = [case.steps, case.control_radius, *(array.tolist() for array in arrays)]
    key = ["optimum", IPOPT_OPTIONS, functions, numbers]
    path = cache.entry(key, ".json", lambda: json.dumps(_solve_episodes(case, model)).encode())
    return np.array(json.loads(cache.read(path) or b""))


def solve(solver: casadi.Function, **arguments: Any) -> dict[str, casadi.DM]:
    """Run IPOPT, and refuse a result that has not converged."""
    solution = solver(**arguments)
    if not solver.stats()["success"]:
        raise InputError(f"IPOPT found no {solver.name()}: {solver.stats()['return_status']}")
    return solution


def _solve_episodes(case: Case, model: SymbolicModel) -> list[float]:
    start, _, reference = model.symbols()
    controls = casadi.SX.sym("controls", len(model.default_control), case.steps)
    states = casadi.SX.sym("states", start.numel(), case.steps)  # that the controls lead to
    before = casadi.horzcat(start, states[:, :-1])

    constraints = casadi.vec(model.dynamics.map(case.steps)(before, controls, reference) - states)
    lowest = np.zeros(constraints.numel())
    if math.isfinite(case.control_radius):
        excess = casadi.sum1(controls**2).T - case.control_radius**2
        constraints = casadi.vertcat(constraints, excess)
        lowest = np.append(lowest, np.full(case.steps, -np.inf))
    program = {
        "x": casadi.vec(casadi.vertcat(controls, states)),
        "p": casadi.vertcat(start, reference),
        "f": casadi.sum2(model.cost.map(case.steps)(states, controls, reference)),
        "g": constraints,
    }
    solver = casadi.nlpsol("optimum", "ipopt", program, IPOPT_OPTIONS)

    def at_every_step(control: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.tile(np.concatenate([control, state]), case.steps)

    costs = []
    for first_state, goal in zip(case.starts, case.references, strict=True):
        solution = solve(
            solver,
            x0=at_every_step(model.default_control, np.zeros_like(first_state)),
            p=np.concatenate([first_state, goal]),
            lbx=at_every_step(model.controls.low, model.states.low),
            ubx=at_every_step(model.controls.high, model.states.high),
            lbg=lowest,
            ubg=0,
        )
        costs.append(float(solution["f"]))
    return costs
