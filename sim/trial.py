"""The conditions of an evaluation: how the plant differs, and whether the feedback loop runs."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from runtime import Controller, InputError, Status
from train.evaluation.closed_loop import Episodes

from .episode_starts import Starts
from .episodes import EnvironmentSetup, run_in_environment, run_on_model
from .loop_bench import LoopBench
from .mismatch import checked_mismatch, vary_learnt_parameters

if TYPE_CHECKING:
    from train import Problem
    from train.robot.robot import Robot

SUBSTEPS = 4  # leave a quarter of the error of a model that takes one Euler step


class Trial:
    """Sets up the episodes of one evaluation, and reports on the loop afterwards.

    Attributes:
        bench: The sensors and the loop, or None if the controller is given the true state.
    """

    def __init__(
        self,
        controller: Controller,
        feedback: bool,
        delay: float | None,
        parameters: Mapping[str, float] | None,
        seed: int,
    ) -> None:
        """The arguments after `controller` are those of `sim.evaluate`."""
        is_declared = controller.model.bundle.manifest["feedback"] is not None
        self.bench = LoopBench(controller, seed) if feedback and is_declared else None
        if delay is None:
            delay = self.bench.declaration.delay if self.bench else 0.0
        true_values = {} if parameters is None else parameters
        self._mismatch = checked_mismatch(controller, delay, true_values)
        self._controller = controller
        self._seed = seed
        self._plant_name = "the model"
        self._plant_notes: list[str] = []
        self._is_own_plant = False
        self._has_own_sensors = False
        self._is_loop_off = is_declared and not feedback

    def on_model(self, starts: Starts) -> Callable[..., Episodes]:
        """Return the `run` of `compare_controllers`, for a plant made from the bundle's model."""
        starts = self._varied(starts)
        if self.bench and self.bench.scales.honours_dt:
            self._mismatch = self._mismatch._replace(substeps=SUBSTEPS)
        return partial(run_on_model, starts=starts, mismatch=self._mismatch, bench=self.bench)

    def in_mujoco(
        self, problem: "Problem", robot: "Robot", starts: Starts
    ) -> Callable[..., Episodes]:
        """Return the `run` of `compare_controllers`, for the problem's robot in MuJoCo."""
        from .robot.plant import RobotSimulation

        simulation = RobotSimulation(problem, robot, self._varied(starts), self._mismatch)
        self._mismatch = self._mismatch._replace(substeps=simulation.physics.substeps)
        self._plant_name = f"{robot.file.path.name} in MuJoCo"
        self._plant_notes = simulation.notes()
        return partial(simulation.run, bench=self.bench)

    def _varied(self, starts: Starts) -> Starts:
        if self.bench is None:
            return starts
        return vary_learnt_parameters(starts, self.bench.declaration.estimates, self._seed)

    def in_environment(
        self, problem: "Problem", setup: EnvironmentSetup
    ) -> Callable[..., Episodes]:
        """Return the `run` of `compare_controllers`, for a user's own plant."""
        self._plant_name = "your plant"
        self._is_own_plant = True
        self._has_own_sensors = setup.readings is not None
        return partial(
            run_in_environment,
            problem=problem,
            setup=setup,
            mismatch=self._mismatch,
            bench=self.bench,
        )

    def _differences(self) -> list[str]:
        """Return what the simulation did to the plant, as phrases."""
        mismatch = self._mismatch
        phrases = []
        if self.bench and not self._has_own_sensors:
            phrases.append("the declared sensors")
        if mismatch.delay:
            phrases.append(f"{mismatch.delay:g} s of delay")
        if mismatch.substeps > 1:
            phrases.append(f"{mismatch.substeps} integration steps in each dt")
        if self._is_own_plant:
            return phrases
        names = self._controller.model.bundle.names("parameters")
        phrases += [f"{names[index]} = {value:g}" for index, value in mismatch.parameters.items()]
        for estimate in self.bench.declaration.estimates if self.bench else ():
            if estimate.parameter not in mismatch.parameters:
                phrases.append(f"a random {estimate.name}")
        return phrases

    def faults(self) -> dict[str, int]:
        """Return how many of the loop's steps had each status other than OK."""
        counts: Counter[int] = Counter()
        for trace in self.bench.traces[self._controller] if self.bench else ():
            counts.update(trace.statuses[trace.statuses != Status.OK.value].tolist())
        return {Status(code).name: count for code, count in counts.most_common()}

    def notes(self) -> list[str]:
        """Return the sentences that say what was tested, once the episodes have run."""
        notes = []
        if self.bench:
            notes.append("The controller ran behind the feedback loop.")
        elif self._is_loop_off:
            notes.append("The feedback loop was off, and the controller was given the true state.")
        differences = ", ".join(self._differences())
        if differences:
            notes.append(f"The plant was {self._plant_name} with {differences}.")
        notes += self._plant_notes
        faults = ", ".join(f"{name} in {count} steps" for name, count in self.faults().items())
        if faults:
            notes.append(f"The loop reported {faults}.")
        return notes

    def require_loop(self, argument: str) -> LoopBench:
        """Return the bench, or refuse an argument that means nothing without the loop."""
        if self.bench is None:
            reason = "it is turned off" if self._is_loop_off else "the bundle declares no Feedback"
            raise InputError(f"{argument} needs the feedback loop, but {reason}")
        return self.bench

    def draw_estimates(self, episodes: Episodes, path: Path) -> None:
        """Draw the episode with the most steps that were not OK, or else with the highest cost."""
        from .report.estimate_picture import Truth, draw_estimates

        bench = self.require_loop("a picture of the estimates")
        traces = bench.traces[self._controller]
        faults = [np.count_nonzero(trace.statuses != Status.OK.value) for trace in traces]
        costs = np.nan_to_num(episodes.costs.mean(0, dtype=float), nan=math.inf)
        worst = int(np.lexsort((costs, faults))[-1])
        reason = "the most steps that were not OK" if faults[worst] else "the highest cost"

        truth = Truth(episodes.parameters[worst], self._mismatch.delay)
        if self._is_own_plant:
            # Only what the user has said of their plant is known. It may have a delay of its own.
            unknown = np.full_like(truth.parameters, math.nan)
            truth = Truth(self._mismatch.true_parameters(unknown), truth.delay or math.nan)
        title = f"Episode {worst + 1} of {len(traces)}, which had {reason}"
        draw_estimates(bench, traces[worst], truth, title, path)
