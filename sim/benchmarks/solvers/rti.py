"""A real-time iteration in C, from CasADi's generated derivatives and the QP solvers of its wheel.

It follows the method of acados, but is not acados. In particular, the wheel's HPIPM may be built on
BLASFEO's generic kernels, which are slower than those that acados builds for a CPU.
"""

import ctypes
import math
import os
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
import scipy.linalg

from runtime import InputError
from runtime.errors import BackendError

from .cases import Case
from .episodes import Decision
from .optimum import IPOPT_OPTIONS, solve
from .symbolic import SymbolicModel

QP_SOLVERS = ("daqp", "hpipm")
MAX_HORIZON = 40  # steps
FIRST_PLAN_ITERATIONS = 20  # before an episode starts, and not timed
POLYGON_ROWS = 12  # a polygon of 24 sides in place of a circle gives up under 1% of its radius
_SOURCES = Path(__file__).parent
_WHEEL = Path(casadi.__file__).parent


class Terminal(NamedTuple):
    """The LQR's cost after the horizon: (x - state)' hessian (x - state) / 2."""

    hessian: np.ndarray
    state: np.ndarray  # the cheapest at which the system can rest, if it had no limits
    control: np.ndarray  # which holds it there


class Formulation:
    """All that the iteration needs of a case, whatever its horizon and its QP solver.

    Attributes:
        model: The case's model.
        state_hessian: That of the cost.
        control_hessian: That of the cost.
        rows: With `row_limit`, the constraint |rows @ control| <= row_limit.
        row_limit: See `rows`.
        terminals: The terminal cost of each episode.
        linearise: The function that rti.c calls for each stage.
    """

    def __init__(self, case: Case, model: SymbolicModel) -> None:
        self.model = model
        self.state_hessian, self.control_hessian = _cost_hessians(model)
        self.rows = np.zeros((0, len(model.default_control)))
        self.row_limit = 0.0
        if math.isfinite(case.control_radius):
            angles = np.pi * np.arange(POLYGON_ROWS) / POLYGON_ROWS
            self.rows = np.column_stack([np.cos(angles), np.sin(angles)])
            self.row_limit = case.control_radius * math.cos(np.pi / (2 * POLYGON_ROWS))
        self.linearise = _linearisation(model)
        rest_solver = _rest_solver(model)
        self.terminals = [self._terminal(rest_solver, goal) for goal in case.references]

    def _terminal(self, rest_solver: casadi.Function, reference: np.ndarray) -> Terminal:
        rest = solve(rest_solver, p=reference, lbg=0, ubg=0)["x"].full().ravel()
        state, control = np.split(rest, [len(self.state_hessian)])
        a, b, *_ = map(casadi.DM.full, self.linearise(state, control, state, reference))
        value = scipy.linalg.solve_discrete_are(a, b, self.state_hessian, self.control_hessian)
        # The horizon's last stage has paid for its state already.
        return Terminal(value - self.state_hessian, state, control)


def _cost_hessians(model: SymbolicModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost's Hessians by the state and by the control, which are Gauss-Newton's."""
    state, control, reference = model.symbols()
    hessian, _ = casadi.hessian(
        model.cost(state, control, reference), casadi.vertcat(state, control)
    )
    size = state.numel()
    if not hessian.is_constant() or not hessian[:size, size:].is_zero():
        raise InputError(
            "the iteration needs a cost that is quadratic in the state and the control"
        )
    values = casadi.evalf(hessian).full()
    return values[:size, :size], values[size:, size:]


def _linearisation(model: SymbolicModel) -> casadi.Function:
    state, control, reference = model.symbols()
    planned = casadi.SX.sym("planned", state.numel())  # the plan's next state
    predicted = model.dynamics(state, control, reference)
    cost = model.cost(planned, control, reference)
    outputs = [
        casadi.jacobian(predicted, state),
        casadi.jacobian(predicted, control),
        predicted - planned,
        casadi.gradient(cost, planned),
        casadi.gradient(cost, control),
    ]
    dense = [casadi.densify(output) for output in outputs]
    return casadi.Function("linearise", [state, control, planned, reference], dense, {"cse": True})


def _rest_solver(model: SymbolicModel) -> casadi.Function:
    state, control, reference = model.symbols()
    program = {
        "x": casadi.vertcat(state, control),
        "p": reference,
        "f": model.cost(state, control, reference),
        "g": model.dynamics(state, control, reference) - state,
    }
    return casadi.nlpsol("equilibrium", "ipopt", program, IPOPT_OPTIONS)


def compile_iteration(formulation: Formulation, qp_solver: str) -> ctypes.CDLL:
    """Compile the iteration for this CPU. The library runs one episode at a time."""
    state, control, reference = formulation.model.symbols()
    sizes = {
        "STATES": state.numel(),
        "CONTROLS": control.numel(),
        "REFERENCES": reference.numel(),
        "BOUNDED": len(formulation.model.states.bounded),
        "ROWS": len(formulation.rows),
        "MAX_HORIZON": MAX_HORIZON,
    }
    generator = casadi.CodeGenerator("linearise.c")
    generator.add(formulation.linearise)
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/rti.so"
        command = [
            *shlex.split(os.environ.get("CC", "").strip() or "cc"),
            *("-O3", "-march=native", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-o", library),
            *(f"-D{name}={size}" for name, size in sizes.items()),
            generator.generate(f"{folder}/"),
            str(_SOURCES / "rti.c"),
            str(_SOURCES / f"qp_{qp_solver}.c"),
            *(f"-I{_WHEEL}/include", f"-L{_WHEEL}", f"-Wl,-rpath,{_WHEEL}"),
            *(f"-l{qp_solver}", "-lm"),
        ]
        try:
            subprocess.run(command, capture_output=True, text=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", error)
            raise BackendError(f"cannot compile the iteration with {qp_solver}: {cause}") from None
        return ctypes.CDLL(library)


class Rti:
    """The iteration as a controller. Its time is taken inside the C.

    `damping` is Levenberg-Marquardt's term, which is added to the diagonal of the states' Hessian.
    """

    def __init__(
        self, formulation: Formulation, library: ctypes.CDLL, horizon: int, damping: float = 0.0
    ) -> None:
        if not 1 <= horizon <= MAX_HORIZON:
            raise InputError(f"the horizon must be from 1 to {MAX_HORIZON}, not {horizon}")
        self._formulation = formulation
        self._library = library
        self._horizon = horizon
        self._damping = damping
        self._state = np.zeros(len(formulation.state_hessian))
        self._control = np.zeros(len(formulation.control_hessian))
        self._seconds = ctypes.c_double()
        self._arguments = (self._state.ctypes, self._control.ctypes, ctypes.byref(self._seconds))

    def reset(self, episode: int, start: np.ndarray, reference: np.ndarray) -> None:
        formulation = self._formulation
        model = formulation.model
        fields = [  # of `Episode` in rti.c
            formulation.state_hessian + self._damping * np.eye(len(start)),
            formulation.control_hessian,
            *formulation.terminals[episode],
            *model.states,
            *model.controls,
            np.append(formulation.rows.T, 0.0),
            formulation.row_limit,
            reference,
        ]
        packed = np.concatenate([np.ravel(field) for field in fields])
        bounded = model.states.bounded.astype(np.intc)
        self._state[:] = start
        self._library.rti_reset(
            packed.ctypes, bounded.ctypes, self._horizon, self._state.ctypes, FIRST_PLAN_ITERATIONS
        )

    def step(self, state: np.ndarray) -> Decision:
        self._state[:] = state
        solved = self._library.rti_step(*self._arguments)
        return Decision(self._control.copy(), self._seconds.value, ok=bool(solved))
