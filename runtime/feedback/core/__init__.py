"""The feedback loop in NumPy, for a batch of plants. It defines what the generated C must equal.

    measurement -> estimator -> state when the control will act -> controller -> control
    reference   -> set-point integrators -> shifted reference  ---^

The runtime runs this where it has no C, and training's verdict runs it on a batch of episodes.
Neither package may import the other, so this folder imports nothing outside itself, and `train`
has a link to it under the name `feedback_core`.
"""
