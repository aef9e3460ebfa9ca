"""Lookahead's settings: what a problem declares, and the defaults for what it leaves out."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..problem import Lookahead, Problem

DEFAULT_STEPS = 40  # enough to see round an obstacle
DEFAULT_SAMPLES = 32
# Where there is no obstacle and the terminal value is good, a smaller search is as good.
TRACKING_STEPS = 20
TRACKING_SAMPLES = 16
GOOD_VALUE_FIT = 0.95  # the share of the variance that the terminal value must explain for that
# By default a change to the control fades to exp(-this) of itself over a rollout. One that fades
# faster cannot take the robot round an obstacle that the policy drives straight at. With no
# obstacles, it does so over the policy's settling time, if that is shorter.
DEFAULT_DECAY_EXPONENT = 0.5
DEFAULT_SMOOTHING = 0.1
SMOOTHING_AT_LIMITS = 0.01  # less, as a policy that breaks the limits needs quick corrections


class Plan(NamedTuple):
    """The settings with which one controller looks ahead."""

    steps: int  # for which a sample's change acts, and which are reported
    samples: int  # rollouts in a call
    goal_samples: int  # how many of them vary the goals
    decay: float  # the factor by which a change to the control fades in each step
    period: float  # s between calls
    margin: float  # the share of the policy's own cost that a sample must save to be chosen
    doubt: float = 0.0  # steps over which the state was estimated and predicted, or 0 if exact


def declared_lookahead(problem: Problem) -> Lookahead:
    """Return the problem's `Lookahead`. A member of that name that is something else is ignored."""
    declared = getattr(problem, "lookahead", None)
    return declared if isinstance(declared, Lookahead) else Lookahead()


class Survey(NamedTuple):
    """What the policy's own episodes show, from which the defaults are chosen."""

    horizon: int  # steps of a training episode
    value_fit: float  # what the terminal value explains, or 0 if there is more than set-points
    settling_steps: float  # that the policy takes, or infinity if there may be obstacles
    breaks_limits: bool


def resolve_lookahead(declared: Lookahead, survey: Survey) -> Lookahead:
    """Return a `Lookahead` with its defaults worked out."""
    is_tracking = survey.value_fit >= GOOD_VALUE_FIT and not declared.goals
    steps = declared.steps or min(survey.horizon, TRACKING_STEPS if is_tracking else DEFAULT_STEPS)
    decay = declared.decay
    if decay is None:
        decay = math.exp(-DEFAULT_DECAY_EXPONENT / min(steps, survey.settling_steps))
    smoothing = declared.smoothing
    if smoothing is None:
        smoothing = SMOOTHING_AT_LIMITS if survey.breaks_limits else DEFAULT_SMOOTHING
    return replace(
        declared,
        steps=steps,
        samples=declared.samples or (TRACKING_SAMPLES if is_tracking else DEFAULT_SAMPLES),
        decay=decay,
        goal_share=declared.goal_share * bool(declared.goals),  # zero without goals
        smoothing=smoothing,
    )
