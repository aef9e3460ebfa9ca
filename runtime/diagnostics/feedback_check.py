"""Check that the feedback loop's C compiles, takes its design and predicts as torch did."""

import numpy as np

from ..backends.recorded_vectors import load_vectors
from ..bundle import Bundle
from ..controller import Controller
from ..errors import BackendError
from ..feedback.bundle_system import BundleSystem, declared_arguments
from ..feedback.core.declaration import resolve
from ..feedback.core.design import Design
from ..feedback.core.system import outputs
from ..feedback.core.tuning import tune
from ..feedback.native import NativeEngine, load_filter
from ..model import Model
from .parity import Check, states_agree

LABEL = "feedback"


def check_feedback(bundle: Bundle) -> Check | None:
    """Check the loop that the problem declares. Return None if it declares none."""
    if not bundle.manifest["feedback"]:
        return None
    recorded = load_vectors(bundle)
    try:
        load_filter(bundle)
        with Controller.load(bundle.folder, "native", samples=1) as controller:
            predicted = _predictions(controller.model, recorded["inputs"], recorded["controls"])
    except BackendError as error:
        return Check(LABEL, "failed" if error.broken else "unavailable", str(error))
    if not states_agree(predicted, recorded["states"]):
        return Check(LABEL, "failed", "the filter predicts other states than those recorded")
    return Check(LABEL, "passed", "the filter predicts the recorded states")


def _predictions(model: Model, inputs: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return what a new loop predicts from each recorded state, with its control in flight."""
    system = BundleSystem(model)
    declaration = resolve(system.description, **declared_arguments(model.bundle.manifest))
    # Whatever is doubtful in the declaration is reported when a real loop is made.
    design = tune(system, declaration, system.examples(), lambda _warning: None)
    predictions = []
    for row, control in zip(inputs, controls, strict=True):
        model.inputs.packed[:] = row
        state = model.inputs.state.copy()
        engine = NativeEngine(_starting_at(design, state), model)
        readings = outputs(system, state[None], model.inputs.parameters[None])[0]
        engine.buffers.measurement[:] = readings[design.sensors.output]
        engine.buffers.reference[:] = model.inputs.reference
        engine.buffers.commanded[:] = control
        engine.update()
        predictions.append(engine.buffers.predicted_state.copy())
    return np.array(predictions)


def _starting_at(design: Design, state: np.ndarray) -> Design:
    """Return the design of a loop that knows the state, and predicts as the recording was made.

    That is half a time step ahead, with no angle wrapped and no parameter clipped.
    """
    no_turns = np.zeros(len(state))
    unbounded = np.full(len(design.estimates.parameter), np.inf)
    return design._replace(
        period=design.period / 2,
        delay=1.0,
        min_delay=1.0,
        max_delay=1.0,
        states=design.states._replace(start=state, turn=no_turns, fold=no_turns),
        estimates=design.estimates._replace(low=-unbounded, high=unbounded),
    )
