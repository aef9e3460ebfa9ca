"""Run the single step on plants that are not its model, all in one batch, and find its margins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..feedback_core import tuning
from ..feedback_core.declaration import Declaration
from ..feedback_core.design import Design
from ..feedback_core.survey import Survey, survey
from ..feedback_core.system import Examples, outputs, wrap
from ..feedback_system import TorchSystem, declaration_of
from ..problem import Problem, Scenario, bounds, defaults
from ..step import Step
from . import closed_loop, stress_cases, stress_judge
from .closed_loop import Episodes
from .loop_controller import LoopController
from .stress_cures import find_cure
from .stress_plant import FINE_SUBSTEPS, StressPlant
from .stress_report import DECLARE_FEEDBACK, NOT_TESTED, Case, StressReport, weakest_of
from .successes import find_successes
from .torch_adapters import RememberingController, SingleStepController
from .verdict import breaks_limits, success_steps

EPISODES = 10  # on each plant: the fewest of which one may fail
TUNING_EXAMPLES = 32  # starts from which the loop is designed, as from a bundle's recorded ones
MAX_PARAMETERS = 8  # that are varied. Each adds four plants to the batch


def _state_limits(problem: Problem) -> np.ndarray:
    return bounds(problem.states).view(2, -1).numpy()


def _select(episodes: Episodes, rows: np.ndarray) -> Episodes:
    return episodes._replace(
        states=episodes.states[:, rows],
        controls=episodes.controls[:, rows],
        references=episodes.references[:, rows],
        costs=episodes.costs[:, rows],
        parameters=episodes.parameters[rows],
    )


def _examples(step: Step) -> Examples:
    parts = step.unpack(step.examples(TUNING_EXAMPLES, seed=1))
    parameters = defaults(step.problem.parameters).repeat(TUNING_EXAMPLES, 1)
    state = step.rates.own(parts.state)
    return Examples(*(part.double().numpy() for part in (state, parts.reference, parameters)))


class _StressTest:
    """Tries the starts with the indices `rows`, of a scenario that has been run on the model."""

    def __init__(
        self, step: Step, scenario: Scenario, on_model: Episodes, rows: np.ndarray
    ) -> None:
        self._step = step
        self._problem = step.own_problem
        self._scenario = scenario
        self._on_model = on_model
        self._rows = rows
        self._parameters = torch.from_numpy(on_model.parameters[rows])
        self._ranges = 2 * step.policy.half_range.numpy()
        self._steps = len(on_model.costs)
        self._generator = torch.Generator().manual_seed(0)

    def _scenario_of(self, cases: Sequence[Case], plants: stress_cases.Plants) -> Scenario:
        starts = self._scenario.part(torch.from_numpy(np.tile(self._rows, len(cases))))
        return replace(starts, parameters=plants.parameters)

    def _symptoms(self, cases: Sequence[Case], episodes: Episodes) -> dict[str, np.ndarray]:
        on_model = _select(self._on_model, np.tile(self._rows, len(cases)))
        successes = find_successes(self._problem, episodes)
        symptoms = stress_judge.find_symptoms(episodes, on_model, self._ranges, successes)
        symptoms[stress_judge.BREAK_LIMIT] = breaks_limits(episodes, _state_limits(self._problem))
        return symptoms

    def _nominal_chatter(self, episodes: Episodes) -> float:
        return float(stress_judge.chatter(episodes, self._ranges)[:EPISODES].max())

    def run_bare(self) -> StressReport:
        """Try the controller alone, with the whole state measured exactly."""
        cases = stress_cases.bare_cases()
        plants = stress_cases.make_plants(self._problem, cases, self._parameters)
        plant = StressPlant(self._problem, self._scenario_of(cases, plants), plants.mismatch)
        single_step = SingleStepController(self._step, plants.told_parameters, self._generator)
        controller = RememberingController(self._step, single_step)
        episodes = closed_loop.run(controller, plant, self._steps)
        outcomes = stress_judge.judge_cases(cases, self._symptoms(cases, episodes))
        return StressReport(
            with_feedback=False,
            episodes=EPISODES,
            outcomes=outcomes,
            chatter=self._nominal_chatter(episodes),
            cure=DECLARE_FEEDBACK if weakest_of(outcomes) else "",
            notes=[NOT_TESTED],
        )

    def _uncertain_parameters(self, scales: Survey, notes: list[str]) -> list[str]:
        """Return the parameters to vary: those that move the state. Note any that are left out."""
        variables = self._problem.parameters
        indices = np.flatnonzero(scales.parameter_slopes.any(0)).tolist()
        moving = [variables[index] for index in indices]
        varied = [variable.name for variable in moving if variable.default][:MAX_PARAMETERS]
        left_out = [variable.name for variable in moving if variable.name not in varied]
        if left_out:
            notes.append(
                f"Errors in {', '.join(left_out)} were not tested: only the first "
                f"{MAX_PARAMETERS} parameters whose default is not zero are."
            )
        return varied

    def _setpoint_errors(self, episodes: Episodes, design: Design) -> list[float]:
        """Return each set-point's mean error at the end, in the nominal plant's worst episode."""
        system = TorchSystem(self._step)
        nominal = _select(episodes, np.arange(EPISODES))
        setpoints = design.setpoints
        errors = []
        for index in success_steps(self._steps):
            values = outputs(system, nominal.states[index], nominal.parameters)[:, setpoints.output]
            targets = nominal.references[index][:, setpoints.reference]
            errors.append(wrap(values - targets, setpoints.turn))
        return np.nan_to_num(np.abs(np.mean(errors, axis=0)).max(0)).tolist()

    def run_loop(self, declaration: Declaration) -> StressReport:
        """Try the whole feedback loop, designed as the runtime designs it."""
        problem = self._problem
        system = TorchSystem(self._step)
        examples = _examples(self._step)
        notes: list[str] = []
        design = tuning.tune(system, declaration, examples, notes.append)
        scales = survey(system, examples)
        if not scales.honours_dt:
            notes.append(
                "The plant was integrated no more finely than the model, since dynamics() has a "
                "fixed step, or does not use its argument dt for every state."
            )

        parameters = self._uncertain_parameters(scales, notes)
        cases = stress_cases.loop_cases(design.delay, parameters, design.sensors.noise.any().item())
        estimated = design.estimates.parameter.tolist()
        # A disturbance is like a force: it acts where a control could, and never on kinematics.
        push = np.minimum(scales.typical_change, scales.authority)
        plants = stress_cases.make_plants(
            problem, cases, self._parameters, design.delay, estimated, push
        )
        scenario = self._scenario_of(cases, plants)
        substeps = FINE_SUBSTEPS if scales.honours_dt else 1
        plant = StressPlant(problem, scenario, plants.mismatch, declaration.sensors, substeps)
        controller = LoopController(self._step, design, plants.told_parameters, self._generator)
        episodes = closed_loop.run(controller, plant, self._steps)

        symptoms = self._symptoms(cases, episodes)
        late_alarms = stress_judge.settled(np.array(controller.alarms))
        symptoms[stress_judge.ALARM] = late_alarms.sum(0) > 0
        by_case = dict(zip(cases, stress_judge.judge_cases(cases, symptoms), strict=True))
        nominal = by_case[stress_cases.NOMINAL]
        noiseless = by_case.pop(stress_cases.NOISELESS, nominal)
        noise_is_to_blame = noiseless.passed and not nominal.passed
        outcomes = list(by_case.values())
        weakest = weakest_of(outcomes)
        names = [setpoint.name for setpoint in declaration.setpoints]
        return StressReport(
            with_feedback=True,
            episodes=EPISODES,
            outcomes=outcomes,
            chatter=self._nominal_chatter(episodes),
            setpoint_errors=dict(zip(names, self._setpoint_errors(episodes, design), strict=True)),
            cure=find_cure(weakest, problem, declaration, noise_is_to_blame) if weakest else "",
            notes=notes,
        )


@torch.no_grad()
@np.errstate(all="ignore")  # an episode may diverge, which is then reported
def stress_test(step: Step, scenario: Scenario, on_model: Episodes) -> StressReport | None:
    """Find the margins of the single step, whose episodes of `scenario` are `on_model`.

    Only starts from which it did well on its model are tried, so that a failure is the plant's
    doing. If there are too few of those, the result is None.
    """
    # A plant has no memory of the last control: that is the controller's to keep.
    problem = step.own_problem
    scenario = replace(scenario, state=step.rates.own(scenario.state))
    on_model = on_model._replace(states=on_model.states[..., : step.rates.own_states])
    did_well = np.isfinite(on_model.costs).all(0) & ~breaks_limits(on_model, _state_limits(problem))
    successes = find_successes(problem, on_model)
    if successes is not None:
        did_well &= successes
    rows = np.flatnonzero(did_well)[:EPISODES]
    if len(rows) < EPISODES:
        return None
    test = _StressTest(step, scenario, on_model, rows)
    declaration = declaration_of(problem, step.settings.horizon)
    return test.run_bare() if declaration is None else test.run_loop(declaration)
