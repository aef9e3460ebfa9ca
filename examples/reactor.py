import torch

from train import Feedback, Problem, Scenario, Variable

FEED_CONCENTRATION = 1.0  # mol/L
FEED_TEMPERATURE = 350.0  # K
DILUTION = 1 / 60  # 1/s: the flow over the volume
RATE_FACTOR = 1.2e9  # 1/s, in Arrhenius's law
ACTIVATION = 8750.0  # K: the activation energy over the gas constant
HEATING = 209.0  # K for each mol/L that reacts
COOLING = 2.09 / 60  # 1/s, through the jacket


class Reactor(Problem):
    """Hold the concentration in a stirred tank, whose reaction runs away unless it is cooled."""

    dt = 3.0
    states = [Variable("concentration", "mol/L"), Variable("temperature", "K")]
    controls = [Variable("coolant", "K", 270, 330, default=300)]
    references = [Variable("goal", "mol/L")]
    # Factors on two of the constants. The set-point removes what an error in any other leaves.
    parameters = [Variable(name, default=1, trained=(0.8, 1.2)) for name in ("rate", "cooling")]
    feedback = Feedback(
        sensors={"concentration": 0.003, "temperature": 0.2},
        estimate=["rate", "cooling"],
        setpoints={"goal": "concentration"},
    )

    def dynamics(self, state, control, reference, parameters, dt):
        concentration, temperature = state.unbind(-1)
        # The clamp keeps a runaway finite while the policy is still untrained.
        arrhenius = RATE_FACTOR * torch.exp(-ACTIVATION / temperature.clamp(250, 380))
        reaction = parameters[:, 0] * arrhenius * concentration
        cooling = parameters[:, 1] * COOLING * (temperature - control[:, 0])
        supply = DILUTION * (FEED_CONCENTRATION - concentration)
        warming = DILUTION * (FEED_TEMPERATURE - temperature) + HEATING * reaction
        return state + dt * torch.stack([supply - reaction, warming - cooling], dim=-1)

    def cost(self, state, control, reference, parameters):
        return 100 * (state[:, 0] - reference[:, 0]) ** 2 + 1e-4 * (control[:, 0] - 300) ** 2

    def features(self, state, reference, parameters):
        error = state[:, :1] - reference
        warmth = (state[:, 1:] - 340) / 10
        return torch.cat([5 * error, warmth, 5 * (reference - 0.7), 5 * (parameters - 1)], dim=-1)

    def sample(self, count, steps):
        # A rich mixture above about 342 K can run away even under full cooling.
        concentration = torch.empty(count).uniform_(0.55, 0.85)
        temperature = torch.empty(count).uniform_(322, 338)
        goal = torch.empty(count, 1).uniform_(0.55, 0.85)
        return Scenario(torch.stack([concentration, temperature], dim=-1), goal)

    def success(self, state, reference, parameters):
        return (state[:, 0] - reference[:, 0]).abs() < 0.01
