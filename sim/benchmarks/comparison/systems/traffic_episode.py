"""The traffic network's episode in a comparison: one rush hour."""

import numpy as np

from runtime.packed_inputs import PackedInputs
from sim.traffic.plant import Network

from .episode_setup import EpisodeResult, EpisodeSetup, Method


def run_episode(method: Method, setup: EpisodeSetup) -> EpisodeResult:
    """Run the network from one random initial state. The cost is the total of vehicle hours."""
    controller = method.controller
    capacities = np.array(list(controller.parameters.values()))  # the problem has no others
    network = Network(controller.model.bundle.manifest["details"]["network"], capacities)
    half_open = np.mean(list(controller.bounds.values()), axis=1)

    def preview(inputs: PackedInputs, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        no_demand = np.zeros(1)  # the paper's network has none
        return no_demand, half_open

    method.set_preview(preview)
    kind = "out_of_distribution" if setup.heavy_traffic else "initial"
    initial_state = network.starts(kind, setup.count, setup.seed)[setup.index]
    controller.reset()
    history = network.run(initial_state[None], None if setup.uncontrolled else controller)
    metrics = {name: float(values[0]) for name, values in network.measure(history).items()}
    return {
        "cost": metrics["vehicle_hours"],
        "outcome": "success",
        **metrics,
        "trace": {"vehicles": history[0].sum(-1)},
    }
