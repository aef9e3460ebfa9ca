"""Ask a problem which of its recorded episodes succeeded."""

import numpy as np
import torch

from ..problem import Problem
from ..problem_file import user_code_errors
from . import closed_loop
from .verdict import success_steps


def find_successes(problem: Problem, episodes: closed_loop.Episodes) -> np.ndarray | None:
    """Return whether each episode succeeded, or None if the problem does not define success.

    A state is judged by the reference of the same instant, which the controller was given with it.
    The reference of the step before would count a moving target's own travel as an error.
    """
    parameters = torch.tensor(episodes.parameters)
    with user_code_errors("success()"):
        answers = []
        for index in success_steps(len(episodes.costs)):
            state = torch.from_numpy(episodes.states[index])
            reference = torch.from_numpy(episodes.references[index])
            answers.append(problem.success(state, reference, parameters))
        if answers[0] is None:
            return None
        by_step = [np.asarray(answer, bool).reshape(len(parameters)) for answer in answers]
        return np.all(by_step, axis=0)
