"""The car's episode in a comparison: one lap."""

import numpy as np

from runtime.packed_inputs import Inputs
from runtime.vehicle import Car, Driver, Track
from sim.vehicle import circuit, lap
from sim.vehicle.plant import SingleTrack

from .episode_setup import Entrant, Heat, Outcome

STANDING_START = 2.0  # s of a lap that its cost leaves out: every method just accelerates
PAPER_SPEED = 10  # m/s


def _track(heat: Heat) -> Track:
    if heat.shift:  # at the speeds that the changed car can hold
        return circuit.generated(seed=1 + heat.seed * heat.count + heat.index)
    if heat.track:
        return Track.load(heat.track, speed=PAPER_SPEED)
    return circuit.generated(PAPER_SPEED, seed=heat.seed)


def episode(entrant: Entrant, heat: Heat) -> Outcome:
    controller = entrant.controller
    track = _track(heat)
    car = Car.from_model(controller.parameters)
    driver = Driver(controller, track, heat.period)
    columns = [controller.state_names.index(name) for name in ("progress", "speed")]

    def preview(inputs: Inputs, path: np.ndarray) -> tuple[np.ndarray, float]:
        view = driver.view
        ahead = path[:, columns].tolist()
        rows = np.array([view.reference(view.progress + gain, speed) for gain, speed in ahead])
        rows[0] = inputs.reference
        return rows, 0.0

    entrant.foresee(preview)
    plant = SingleTrack(car, lap.start_pose(driver), True)
    driven = lap.drive(driver, plant, track, lap.Conditions(heat.period))
    found = lap.measure(driven, track, car)
    positions = driven.states[:, :2]
    return {
        "cost": entrant.cost(round(STANDING_START / heat.period)),
        "outcome": "success" if found["finished"] else "failure",
        "lap_time_s": found["lap_time_s"],
        **{f"error_{name}_cm": value for name, value in found["cross_track_cm"].items()},
        "trace": {
            "line": track.points,
            "path": positions,
            "error_cm": 100 * lap.cross_track(track, positions),
        },
    }
