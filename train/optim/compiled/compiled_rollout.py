"""The rollout of `optim/rollout.py`, computed by generated C.

The references come from one of three places. A scenario's own are read from its tensor. A
`reference_at` that could be traced is a part of the C. Any other is called between the steps, which
then run one at a time, with autograd carrying the gradient through the Python.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...problem import Scenario, overrides_reference_at, reference_trajectory
from ..rollout import Rollout, Trajectories, group_count
from ..training_step import Batch, TrainingStep
from . import source
from .assumptions import assumptions
from .library import MAX_PARTS, Job, Library, Pass
from .reference import TracedReference, episode_data

FORWARD_TAPE_STEPS = 2  # with no backward pass, only this step and the next are kept
PYTHON_REFERENCE_WARNING = "reference_at() runs as Python, which is slower: %s"

log = logging.getLogger(__name__)


class _Step(torch.autograd.Function):
    """One step of a job in C, from the state and the reference to the next state.

    The C keeps the state on its tape, and adds the gradient of the step's own cost by itself.
    """

    @staticmethod
    def forward(
        ctx: Any, library: Library, job: Job, step: int, state: Tensor, reference: Tensor
    ) -> Tensor:
        ctx.call = (library, job, step)
        job.attach("references", reference.detach())
        library.run_step(job, Pass.FORWARD, step)
        return job.tensors["states"][:, step].clone()

    @staticmethod
    def backward(ctx: Any, by_next_state: Tensor) -> tuple[Tensor | None, ...]:
        library, job, step = ctx.call
        by_state = by_next_state.clone(memory_format=torch.contiguous_format)
        by_reference = torch.zeros_like(
            job.tensors["references"][:, 0], memory_format=torch.contiguous_format
        )
        job.attach("by_state", by_state)
        job.attach("by_reference", by_reference)
        library.run_step(job, Pass.BACKWARD, step)
        return None, None, None, by_state, by_reference if ctx.needs_input_grad[4] else None


class CompiledRollout(Rollout):
    """Gives what `Rollout` does, to float32 rounding, and the same on any number of cores.

    Attributes:
        library: The compiled code.

    Raises:
        OSError: There is no C compiler. The environment variable CC names it.
        subprocess.CalledProcessError: The compiler failed.
    """

    def __init__(
        self, model: TrainingStep, scenario: Scenario, reference: TracedReference | None
    ) -> None:
        """Compile the rollout. `scenario` is an example of one episode.

        `reference` is the problem's traced `reference_at`, if it has one that can be traced.
        """
        super().__init__(model)
        problem = model.step.problem
        self._reference = reference
        self._python_rollout: CompiledRollout | None = None  # for batches that `reference` misfits
        self._calls_python = overrides_reference_at(problem) and reference is None
        # Python's `reference_at` may read what the latest `sample` left in the problem.
        self.may_draw_ahead = not self._calls_python

        example = model.make_batch(scenario, steps=1, samples=0, seed=0)
        has_gradient = reference.has_gradient if reference else self._calls_python
        self.library = Library(source.generate(model, example, reference, has_gradient))

        # The weights, in the order of the C's array: the heads' matrices are one, as are their
        # biases.
        policy = model.step.policy
        heads = policy.heads()
        self._weights: list[Tensor] = list(policy.hidden.parameters())
        self._weights += [head.weight for head in heads] + [head.bias for head in heads]
        self._layer_only = {weight for head in heads[1:] for weight in head.parameters()}
        self._sizes = [weight.numel() for weight in self._weights]

    def _replacement_for(self, batch: Batch) -> "CompiledRollout | None":
        """Return the rollout with Python's `reference_at`, if the traced one is out of date."""
        problem = self.model.step.problem
        if not self._reference:
            return None
        present = assumptions(problem, batch.scenario)
        if present == self._reference.assumptions:
            return None
        if not self._python_rollout:
            is_same_shape = present.shapes == self._reference.assumptions.shapes
            changed = "values that it may read" if is_same_shape else "the scenario's shapes"
            log.warning(PYTHON_REFERENCE_WARNING, f"{changed} change from batch to batch")
            self._python_rollout = CompiledRollout(self.model, batch.scenario.part(slice(1)), None)
            self.may_draw_ahead = False
        return self._python_rollout

    def simulate(self, batch: Batch) -> Trajectories:
        if replacement := self._replacement_for(batch):
            return replacement.simulate(batch)
        job = self._make_job(batch, FORWARD_TAPE_STEPS)
        if self._calls_python:
            with torch.no_grad():
                self._run_by_steps(job, batch)
        else:
            self.library.run(job, Pass.FORWARD)
        return _trajectories(job)

    def differentiate(
        self, batch: Batch, meanwhile: Callable[[], None] | None = None
    ) -> Trajectories:
        if replacement := self._replacement_for(batch):
            return replacement.differentiate(batch)
        job = self._make_job(batch, tape_steps=batch.steps + 1)
        gradients = torch.empty(job.parts, sum(self._sizes))
        job.gradients = gradients.data_ptr()
        passes = Pass.FORWARD | Pass.BACKWARD | Pass.WEIGHTS_GRADIENT
        if self._calls_python:
            passes = self._run_by_steps(job, batch)
        self.library.run(job, passes, meanwhile if self.may_draw_ahead else None)

        # NumPy adds the parts in their order, whatever number of threads torch has.
        total = torch.from_numpy(gradients.numpy().sum(0))
        for weight, gradient in zip(self._weights, total.split(self._sizes), strict=True):
            is_unused = batch.noise is None and weight in self._layer_only
            weight.grad = None if is_unused else gradient.view_as(weight)
        return _trajectories(job)

    def _make_job(self, batch: Batch, tape_steps: int) -> Job:
        count = len(batch.start)
        parts = min(group_count(count), MAX_PARTS)
        job = Job(episodes=count, steps=batch.steps, tape_steps=tape_steps, parts=parts)
        job.tensors["weights"] = torch.cat([weight.detach().view(-1) for weight in self._weights])
        job.weights = job.tensors["weights"].data_ptr()
        job.attach("start", batch.start)
        job.attach("constants", batch.constants)
        job.attach("draws", batch.draws)
        if batch.noise is not None:
            job.attach("noise", batch.noise)
        if self._reference:
            job.attach("episode_data", episode_data(batch.scenario))
        elif not self._calls_python:
            job.attach("references", self._scenario_references(batch))
        job.attach("states", torch.empty(count, batch.steps, self.model.states))
        job.attach("costs", torch.empty(count, batch.steps, 1))
        job.attach("penalties", torch.empty(count, batch.steps, 1))
        return job

    def _scenario_references(self, batch: Batch) -> Tensor:
        """Return the references of a problem that has no `reference_at` of its own."""
        problem = self.model.step.problem
        # Asking for the last step raises if the scenario is too short, where the C would read on.
        last = problem.reference_at(batch.scenario, batch.scenario.state, batch.steps - 1)
        trajectory = reference_trajectory(batch.scenario)
        return self._checked(last if trajectory is None else trajectory, batch)

    def _checked(self, references: Tensor, batch: Batch) -> Tensor:
        """Return the references, or raise if they have a shape that the C would misread."""
        expected = (len(batch.start), len(self.model.step.problem.references))
        if (len(references), references.shape[-1]) != expected:
            raise ValueError(f"the references have the shape {references.shape}, not {expected}")
        return references

    def _run_by_steps(self, job: Job, batch: Batch) -> Pass:
        """Run the steps with Python's `reference_at` between them. Return the passes left to do."""
        self.library.keep_tapes(job, group_count(len(batch.start)))
        problem = self.model.step.problem
        scenario = replace(batch.scenario)  # a copy, since `reference_at` may change its `world`
        state = batch.start.detach().requires_grad_()
        has_gradient = False
        for step in range(batch.steps):
            seen = state if step else batch.start  # no gradient is wanted by the start itself
            seen = self.model.problem_state(seen)
            reference = self._checked(problem.reference_at(scenario, seen, step), batch)
            has_gradient |= reference.requires_grad
            state = _Step.apply(self.library, job, step, state, reference)
        if not has_gradient:
            return Pass.BACKWARD | Pass.WEIGHTS_GRADIENT
        state.backward(torch.zeros_like(state))
        return Pass.WEIGHTS_GRADIENT


def _trajectories(job: Job) -> Trajectories:
    tensors = job.tensors
    return Trajectories(tensors["states"], tensors["costs"][..., 0], tensors["penalties"][..., 0])
