"""The car's episode in a comparison: one lap from a standing start, with no noise or delay."""

import numpy as np

from runtime.packed_inputs import PackedInputs
from runtime.vehicle import Car, Driver, Track
from sim.vehicle import circuit, lap
from sim.vehicle.plant import SingleTrack

from .episode_setup import EpisodeResult, EpisodeSetup, Method, Preview

STANDING_START = 2.0  # s of a lap that its cost leaves out, since every method just accelerates
PAPER_SPEED = 10  # m/s


def _choose_track(setup: EpisodeSetup) -> Track:
    if setup.changed_parameters:
        # With no speed given, the driver plans the speeds that the changed car can hold.
        return circuit.generate_track(seed=1 + setup.seed * setup.count + setup.index)
    if setup.track:
        return Track.load(setup.track, speed=PAPER_SPEED)
    return circuit.generate_track(PAPER_SPEED, seed=setup.seed)


def _make_preview(driver: Driver, state_names: list[str]) -> Preview:
    """Return a preview that reads the track's references where the plan is expected to be."""
    # A state's progress counts from where the car is now.
    columns = [state_names.index("progress"), state_names.index("speed")]

    def preview(inputs: PackedInputs, path: np.ndarray) -> tuple[np.ndarray, float]:
        view = driver.view
        expected = path[:, columns].tolist()
        references = np.array(
            [view.reference(view.progress + progress, speed) for progress, speed in expected]
        )
        references[0] = inputs.reference
        return references, 0.0

    return preview


def run_episode(method: Method, setup: EpisodeSetup) -> EpisodeResult:
    """Drive the lap, in a plant that has the controller's own parameters."""
    controller = method.controller
    track = _choose_track(setup)
    car = Car.from_model(controller.parameters)
    driver = Driver(controller, track, setup.period)
    method.set_preview(_make_preview(driver, list(controller.state_names)))
    plant = SingleTrack(car, lap.start_pose(driver), takes_rates=True)
    driven = lap.drive(driver, plant, track, lap.Conditions(setup.period))
    metrics = lap.measure(driven, track, car)
    positions = driven.states[:, :2]
    return {
        "cost": method.take_mean_cost(round(STANDING_START / setup.period)),
        "outcome": "success" if metrics["finished"] else "failure",
        "lap_time_s": metrics["lap_time_s"],
        **{f"error_{name}_cm": value for name, value in metrics["cross_track_cm"].items()},
        "trace": {
            "line": track.points,
            "path": positions,
            "error_cm": 100 * lap.cross_track_errors(track, positions),
        },
    }
