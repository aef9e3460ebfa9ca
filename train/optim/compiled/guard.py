"""Compare a problem's compiled rollout with torch, before training relies on it.

It compares the user's functions: `features`, and `constrain`, `dynamics` and `cost` as one step.
Every entry of their results and gradients must agree, at every input that is tried. The inputs are
the episodes' starts, states that random controls lead to, and the state at rest. A compiled
`reference_at` is compared by the costs of whole episodes. The network and the MPPI layer are the
same for every problem, and are left to the tests.

Float32 cannot be exact beside a kink or where large terms cancel. So torch is also run on inputs
that are moved by a few roundings, and whatever that changes is allowed for. A zero does not move,
so the value and the slope at rest must be torch's own.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...problem import defaults, draw_scenario
from ..rollout import GROUP_SIZE, Rollout
from ..training_step import TrainingStep
from .compiled_rollout import CompiledRollout
from .library import Function

EPISODES = 8 * GROUP_SIZE  # of each kind of input
RANDOM_STEPS = 3  # under random controls; few, so that an unstable system is not yet far gone
RELATIVE_TOLERANCE = 1e-3  # of an entry's own size
# An entry that is nearly zero by cancellation may be off by this share of its usual size.
COLUMN_TOLERANCE = 1e-4
ROUNDING_SHARE = 1e-5  # of the outputs' median size, under which an output is only rounding
PERTURBATION = 2e-6  # relative: about 16 roundings of a float32
PERTURBED_RUNS = 8
SENSITIVITY_MARGIN = 4.0  # times the largest change that those runs show
# For a whole rollout, in which rounding grows from step to step.
ROLLOUT_TOLERANCE = 0.01  # of the episode's largest stage cost so far
SEED = 1  # not the seed of the scenario that was traced


def _test_inputs(model: TrainingStep, generator: torch.Generator) -> list[Tensor]:
    """Return `varying`, `given` and a control, with a row for each input to try."""
    problem = model.step.problem
    policy = model.step.policy
    scenario = draw_scenario(problem, EPISODES, model.settings.horizon, SEED)
    batch = model.make_batch(scenario, steps=1, samples=0, seed=SEED)
    given = torch.cat([batch.constants, batch.draws[:, 0]], dim=-1)
    reference = problem.reference_at(scenario, scenario.state, 0).detach()

    def random_control() -> Tensor:
        # A third of the entries lie exactly on a bound.
        shares = 3 * torch.rand(EPISODES, policy.controls, generator=generator) - 1.5
        return policy.centre + policy.half_range * shares.clamp(-1, 1)

    state = batch.start
    for _ in range(RANDOM_STEPS):
        varying = torch.cat([state, reference], dim=-1)
        following = model.advance(varying, given, random_control())[:, :-1].detach()
        state = torch.where(following.isfinite().all(1, keepdim=True), following, state)

    rest = torch.zeros_like(state)
    some_at_rest = batch.start * (torch.rand(state.shape, generator=generator) < 0.5)
    safe_control = defaults(problem.controls).expand(EPISODES, -1)
    cases = [
        (batch.start, reference, random_control()),
        (state, reference, random_control()),
        (some_at_rest, reference, random_control()),
        (rest, reference, safe_control),
        (rest, torch.zeros_like(reference), safe_control),
    ]
    states, references, controls = (torch.cat(column) for column in zip(*cases, strict=True))
    return [torch.cat([states, references], dim=-1), given.repeat(len(cases), 1), controls]


def _usual_sizes(values: Tensor) -> Tensor:
    """Return the size of each column, in a way that a few huge rows do not change."""
    finite = torch.where(values.isfinite(), values.abs(), torch.nan)
    return finite.nanquantile(0.9, dim=0).nan_to_num()


def _agrees(
    actual: Tensor,
    in_torch: Callable[..., Tensor],
    arguments: list[Tensor],
    generator: torch.Generator,
) -> bool:
    """Whether `actual` is `in_torch(*arguments)`, wherever that is finite."""
    expected = in_torch(*arguments)
    tolerance = RELATIVE_TOLERANCE * expected.abs() + COLUMN_TOLERANCE * _usual_sizes(expected)
    error = (actual - expected).abs()
    is_right = (error <= tolerance) | ~expected.isfinite()
    for _ in range(PERTURBED_RUNS):
        if is_right.all():
            break
        moved = []
        for argument in arguments:
            shifts = 2 * torch.rand(argument.shape, generator=generator) - 1
            moved.append(argument * (1 + PERTURBATION * shifts))
        change = (in_torch(*moved) - expected).abs()
        # An entry that is zero but for rounding may by chance not move, where its like do.
        change = change.maximum(_usual_sizes(change))
        is_right |= error <= tolerance + SENSITIVITY_MARGIN * change
    return bool(is_right.all())


def _function_agrees(
    rollout: CompiledRollout,
    function: Callable[[Tensor, Tensor, Tensor], Tensor],
    compiled: tuple[Function, Function],
    arguments: list[Tensor],
    generator: torch.Generator,
) -> bool:
    """Whether a function's compiled value and gradient are torch's."""
    states = rollout.model.states
    varying_size = arguments[0].shape[1]
    with torch.no_grad():
        result = function(*arguments)
    # Scaled so that a fault in a small output's gradient is not lost beside a large output's.
    # An output that is only rounding is not scaled up, since its gradient is only rounding too.
    sizes = _usual_sizes(result)
    sizes = sizes.where(sizes > ROUNDING_SHARE * sizes.median(), sizes.median())
    seed = torch.randn(result.shape, generator=generator) / torch.where(sizes > 0, sizes, 1.0)

    def value(*inputs: Tensor) -> Tensor:
        return function(*inputs).detach()

    def gradient(varying: Tensor, given: Tensor, third: Tensor) -> Tensor:
        leaves = [varying.clone().requires_grad_(), third.clone().requires_grad_()]
        total = (function(leaves[0], given, leaves[1]) * seed).sum() + 0 * leaves[0].sum()
        by_varying, by_third = torch.autograd.grad(total, leaves, materialize_grads=True)
        return torch.cat([by_varying[:, :states], by_third], dim=-1)

    evaluate = rollout.library.evaluate
    value_in_c = evaluate(compiled[0], [*arguments, seed], result.shape[1])
    in_c = evaluate(compiled[1], [*arguments, seed], varying_size + arguments[2].shape[1])
    gradient_in_c = torch.cat([in_c[:, :states], in_c[:, varying_size:]], dim=-1)
    value_agrees = _agrees(value_in_c, value, arguments, generator)
    return value_agrees and _agrees(gradient_in_c, gradient, arguments, generator)


def find_disagreement(rollout: CompiledRollout) -> str | None:
    """Name the problem's functions whose compiled form differs from torch, or return None."""
    model = rollout.model
    generator = torch.Generator().manual_seed(SEED)
    varying, given, control = _test_inputs(model, generator)

    def features(varying: Tensor, given: Tensor, _: Tensor) -> Tensor:
        return model.features(varying, given)

    compiled = (Function.FEATURES, Function.FEATURES_GRADIENT)
    if not _function_agrees(rollout, features, compiled, [varying, given, given[:, :0]], generator):
        return "features()"
    compiled = (Function.ADVANCE, Function.ADVANCE_GRADIENT)
    if not _function_agrees(rollout, model.advance, compiled, [varying, given, control], generator):
        return "constrain(), dynamics() or cost()"
    return None


def reference_agrees(rollout: CompiledRollout) -> bool:
    """Whether whole episodes with a compiled `reference_at` go as they do with the method itself.

    They do not if the method keeps state outside the scenario, or draws numbers in Python.
    """
    model = rollout.model
    horizon = model.settings.horizon
    scenario = draw_scenario(model.step.problem, 2 * GROUP_SIZE, horizon, SEED)
    batch = model.make_batch(scenario, horizon, samples=0, seed=SEED)
    actual = rollout.simulate(batch)
    expected = Rollout(model).simulate(batch)
    errors = (actual.costs - expected.costs).abs()
    tolerances = ROLLOUT_TOLERANCE * expected.costs.abs().cummax(1).values
    return bool(((errors <= tolerances) | ~expected.costs.isfinite()).all())
