"""Draw the candidates that lookahead rolls out.

A candidate has these parts, and one of zeros is the policy alone:

    change    to the policy's control, in halves of its range. It fades along the rollout
    holds     what stays the same along the rollout: for each set-point, the share of the way by
              which it is brought nearer, and then how early the limit guard acts
    goals     the change to the problem's own goals, in halves of their ranges
    guarded   1 if the limit guard acts, and otherwise 0
    doubt     the steps over which the state was estimated and predicted, or 0 if it is exact. It is
              the same for all, and widens the margins of the limits

The search is warm-started from the last call's chosen candidate, and from its blend: the
softmax-weighted mean of all of them.

By their number, the samples are:

    0             the policy alone
    1             one random change, or if there are holds, random holds with no change
    2             the last choice
    3             the last blend
    4 and on      opposite pairs, around the blend and the choice in turn, from small to large.
                  Every third pair varies the holds in place of the change
    after those   opposite pairs anywhere in the range, which find the way out of a dead end
    the last ones the goal samples, which leave the control alone and vary the goals

This code is turned into C in which each SIMD lane is one sample. So a sample's number is a float
tensor, and every choice is a `torch.where`. All tensors are (batch, entries).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Variable, bounds, defaults

RANDOM_SAMPLE = 1
CHOICE_SAMPLE = 2  # the number of the sample that repeats the last choice
BLEND_SAMPLE = 3  # and of the one that tries the last blend
UNPAIRED = 4  # samples that come before the pairs
HOLD_PAIR_SPACING = 3  # one in this many pairs varies the holds

# This many samples, or half of those that vary the control if that is more, search near the last
# choice and blend.
MIN_LOCAL_SAMPLES = 16
# These three are in halves of a control's range.
SMALLEST_PAIR = 0.01  # the size of a pair that trims the control
LARGEST_PAIR = 1.5  # the size of a pair that swerves
MAX_CHANGE = 2.0  # the whole range, which reaches any control
MIN_DIRECTION_SIZE = 1e-12  # avoids a division by zero

LOCAL_GOAL_RADIUS = 0.15  # in halves of a goal's range: the scale of the search near the last goal
GOAL_FADE = 0.7  # one sample asks for this share of the last goal


class Candidate(NamedTuple):
    """The parts of a batch of candidates, as (batch, entries) views."""

    change: Tensor
    holds: Tensor  # the set-points' shares, and then the guard's earliness if there is a guard
    goals: Tensor
    guarded: Tensor
    doubt: Tensor


class CandidateSampler:
    """Turns uniform noise and the last call's memory into candidates.

    Attributes:
        size: The number of entries in a candidate.
        paired: The number of them that the opposite pairs vary: the change and the holds.
    """

    def __init__(
        self, num_controls: int, num_holds: int, goals: Sequence[Variable], shaping: Tensor | None
    ) -> None:
        """`shaping` multiplies the random directions of the changes, if it is given."""
        self._shaping = shaping
        self._sizes = [num_controls, num_holds, len(goals), 1, 1]
        self.size = sum(self._sizes)
        self.paired = num_controls + num_holds
        self._num_controls = num_controls
        self._num_holds = num_holds
        self._num_goals = len(goals)
        low, high = bounds(goals).view(2, -1)
        self._goal_low = low
        self._goal_default = defaults(goals)
        self._goal_half_range = (high - low) / 2

    def unpack(self, candidate: Tensor) -> Candidate:
        return Candidate(*candidate.split(self._sizes, dim=-1))

    def goal_values(self, candidate: Tensor) -> Tensor:
        """Return the goals that a candidate asks for, in their own units."""
        return self._goal_default + self.unpack(candidate).goals * self._goal_half_range

    def draw(self, memory: Tensor, noise: Tensor, sample_info: Tensor) -> Tensor:
        """Return a (batch, size) candidate for each row.

        Args:
            memory: The last call's chosen candidate, and then its blend.
            noise: Uniform on (-1, 1). First come `paired + 1` entries, which the two samples of a
                pair share, and then two for each goal.
            sample_info: Five columns: the sample's number, the number of samples, the number of
                goal samples, the factor by which a change has faded since the last call, and the
                doubt.
        """
        number, samples, goal_samples, fade, doubt = sample_info.split(1, dim=-1)
        choice, blend = map(self.unpack, memory.chunk(2, dim=-1))
        noise_sizes = [self._num_controls, self._num_holds, 1, 2 * self._num_goals]
        change_noise, hold_noise, size_noise, goal_noise = noise.split(noise_sizes, dim=-1)
        last_change = fade * choice.change
        change = _draw_pairs(
            last_change, fade * blend.change, change_noise, size_noise, sample_info, self._shaping
        )
        holds = choice.holds
        if self._num_holds:
            pair = (number / 2).floor()
            varies_holds = pair == HOLD_PAIR_SPACING * (pair / HOLD_PAIR_SPACING).floor()
            drawn = _draw_pairs(holds, blend.holds, hold_noise, size_noise, sample_info)
            holds = torch.where(varies_holds | (number == BLEND_SAMPLE), drawn, holds)
            # If it is the only other sample, it is the guarded policy, which is the best bet.
            random_holds = hold_noise.abs() * (samples > CHOICE_SAMPLE)
            holds = torch.where(number == RANDOM_SAMPLE, random_holds, holds).clamp(0, 1)
            change = torch.where(varies_holds, last_change, change)
            change = torch.where(number == RANDOM_SAMPLE, 0.0, change)

        goals = choice.goals
        if self._num_goals:
            goal_number = samples - 1 - number  # goal samples are counted from the end
            is_goal_sample = goal_number < goal_samples
            # With only two other samples, they are the policy alone and the last goal as it was.
            only_goals_vary = goal_samples >= samples - 2
            change = torch.where(is_goal_sample | only_goals_vary, 0.0, change)
            holds = torch.where(is_goal_sample | only_goals_vary, choice.holds, holds)
            drawn = self._draw_goal(goals, goal_noise, goal_number, goal_samples)
            goals = torch.where(is_goal_sample, drawn, goals)
        candidate = torch.cat([change, holds, goals, torch.ones_like(number)], dim=-1)
        is_policy_alone = number == 0
        return torch.cat([torch.where(is_policy_alone, 0.0, candidate), doubt], dim=-1)

    def _draw_goal(self, last: Tensor, noise: Tensor, number: Tensor, count: Tensor) -> Tensor:
        """Return the goals of goal sample `number` out of `count`, given the `last` chosen goals.

        Sample 0 fades the last goals. The next ones each put one goal at its lower bound. Then a
        quarter of `count` search near the last goals, and the rest anywhere.
        """
        # In a candidate's units, each goal runs from `low` to `low + 2`.
        low = (self._goal_low - self._goal_default) / self._goal_half_range
        offset, chance = noise.split(self._num_goals, dim=-1)
        first_global = self._num_goals + 1 + (count / 4).floor()

        # The first goal is stratified, so that no call overlooks a part of its range. Each other
        # goal is at its default half of the time, and is otherwise uniform.
        stratum = number - first_global + (offset[:, :1] + 1) / 2
        first_share = stratum / (count - first_global).clamp(min=1)
        others = torch.where(chance[:, 1:] < 0, 0.0, low[1:] + offset[:, 1:] + 1)
        anywhere = torch.cat([low[:1] + 2 * first_share, others], dim=-1)

        # Each goal stays as it was a quarter of the time, and otherwise moves at a random scale.
        local_offset = LOCAL_GOAL_RADIUS * offset
        local_scale = torch.where(chance < -0.5, 0.0, chance.abs() * 2)
        nearby = last + local_offset * local_scale

        is_own_goal = number == torch.arange(1, self._num_goals + 1)
        at_lower_bound = torch.where(is_own_goal, low, last)

        tries_lower_bound = number <= self._num_goals
        random_goal = torch.where(number < first_global, nearby, anywhere)
        goal = torch.where(tries_lower_bound, at_lower_bound, random_goal)
        goal = torch.where(number == 0, GOAL_FADE * last, goal)
        return goal.clamp(low, low + 2)


def _draw_pairs(
    choice: Tensor,
    blend: Tensor,
    noise: Tensor,
    size_noise: Tensor,
    sample_info: Tensor,
    shaping: Tensor | None = None,
) -> Tensor:
    """Return each sample's change, or its holds, given the last call's choice and blend."""
    number, samples, goal_samples, *_ = sample_info.split(1, dim=-1)
    pair = (number / 2).floor()
    control_samples = samples - goal_samples
    even_half = 2 * (control_samples / 4).floor()
    local_samples = control_samples.minimum(even_half.clamp(min=MIN_LOCAL_SAMPLES))
    local_pairs = ((local_samples - UNPAIRED + 1) / 2).floor().clamp(min=1)

    # The pairs' sizes are stratified in the logarithm, so that every call tries every scale.
    jitter = (size_noise + 1) / 2
    is_fixed = number < UNPAIRED
    stratified = (pair - UNPAIRED / 2 + jitter) / local_pairs
    level = torch.where(is_fixed, jitter, stratified)
    size = SMALLEST_PAIR * torch.exp(math.log(LARGEST_PAIR / SMALLEST_PAIR) * level)

    sign = 1 - 2 * (number - 2 * pair)  # 1 for the first sample of a pair, and -1 for the second
    signed_noise = noise * sign
    # Squared, so that some pairs move one control almost alone.
    direction = signed_noise * signed_noise.abs()
    if shaping is not None:
        direction = direction @ shaping
    direction = direction / direction.abs().amax(-1, keepdim=True).clamp(min=MIN_DIRECTION_SIZE)

    is_even_pair = pair == 2 * (pair / 2).floor()
    centre = torch.where(is_even_pair, blend, choice)
    local_change = (centre + size * direction).clamp(-MAX_CHANGE, MAX_CHANGE)
    change = torch.where(number < local_samples, local_change, MAX_CHANGE * signed_noise)
    is_choice = number == CHOICE_SAMPLE
    change = torch.where(number == BLEND_SAMPLE, blend, change)
    return torch.where(is_choice, choice, change)
