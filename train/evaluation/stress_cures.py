"""Name the likeliest cure for the case that a feedback loop fails."""

from ..feedback_core.declaration import Declaration
from ..problem import Problem
from .stress_judge import COST_MORE, MISS
from .stress_report import Kind, Outcome

BETTER_SENSOR = "Use sensors with less noise, or measure more of the states."
SETPOINTS = "Declare `setpoints`, so that the loop removes a steady offset."
ROBUSTNESS = "Raise the setting `robustness`"


def find_cure(
    failure: Outcome, problem: Problem, declaration: Declaration, noise_is_to_blame: bool
) -> str:
    """`noise_is_to_blame` says whether the nominal plant fails with its noise, and only with it."""
    case = failure.case
    if case.kind is Kind.NOISE or noise_is_to_blame:
        return f"{BETTER_SENSOR} Or raise the setting `robustness`."
    if case.kind is Kind.DELAY:
        return f"{ROBUSTNESS}, and measure the real delay well. A shorter dt helps too."

    estimated = [estimate.name for estimate in declaration.estimates]
    may_be_offset = failure.symptom in (MISS, COST_MORE)
    cures = []
    if case.kind is Kind.PARAMETER and case.parameter not in estimated:
        cures.append(f"Add {case.parameter!r} to `estimate`, with a trained range.")
    if may_be_offset and problem.references and not declaration.setpoints:
        cures.append(SETPOINTS)
    if cures:
        return " ".join(cures)

    if case.kind is Kind.NOMINAL:
        cure = f"{ROBUSTNESS}, or shorten dt, since a finer plant may differ from one model step."
        if len(declaration.sensors) < len(problem.states):
            return f"Measure more of the states. {cure}"
        return cure
    if case.kind is Kind.PARAMETER:
        return f"{ROBUSTNESS}, and see that the trained range of {case.parameter!r} is wide enough."
    if case.kind is Kind.DISTURBANCE:
        return "If the real plant has such a disturbance, model it by a parameter in `estimate`."
    return f"{ROBUSTNESS}, or model the gain by a parameter in `estimate`."
