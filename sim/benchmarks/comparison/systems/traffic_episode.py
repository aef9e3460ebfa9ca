"""The traffic network's episode in a comparison: one rush hour."""

import numpy as np

from sim.traffic.plant import Network

from .episode_setup import Entrant, Heat, Outcome


def episode(entrant: Entrant, heat: Heat) -> Outcome:
    controller = entrant.controller
    capacities = np.array(list(controller.parameters.values()))
    network = Network(controller.model.bundle.manifest["details"]["network"], capacities)
    middle = np.mean(list(controller.bounds.values()), axis=1)
    entrant.foresee(lambda *_: (np.zeros(1), middle))  # the paper's network has no demand
    kind = "out_of_distribution" if heat.heavy else "initial"
    start = network.starts(kind, heat.count, heat.seed)[heat.index : heat.index + 1]
    controller.reset()
    history = network.run(start, None if heat.uncontrolled else controller)
    found = {name: float(values[0]) for name, values in network.measure(history).items()}
    trace = {"vehicles": history[0].sum(-1)}
    return {"cost": found["vehicle_hours"], "outcome": "success", **found, "trace": trace}
