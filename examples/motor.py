import torch

from train import Feedback, Problem, Scenario, Variable

RESISTANCE = 0.3  # ohm, of one phase
INDUCTANCE = 4e-4  # H, the same on both axes
FLUX = 0.008  # Wb, of the magnets
MAX_VOLTAGE = 24.0  # V: the longest voltage vector that the inverter can make
MAX_SPEED = 1500.0  # rad/s, electrical


class Motor(Problem):
    """The d/q current loop of a permanent-magnet synchronous motor, at 20 kHz."""

    dt = 5e-5
    states = [Variable("i_d", "A"), Variable("i_q", "A")]
    controls = [Variable(name, "V", -MAX_VOLTAGE, MAX_VOLTAGE) for name in ("v_d", "v_q")]
    # The speed changes slowly and the encoder gives it, so it is passed in beside the goals.
    references = [Variable("goal_d", "A"), Variable("goal_q", "A"), Variable("speed", "rad/s")]
    # Small, for a microcontroller. So few samples must lie close together, or the voltage chatters.
    settings = {"hidden": (12,), "samples": 4, "start_spread": 0.005, "max_spread": 0.02}
    feedback = Feedback(
        sensors={"i_d": 0.05, "i_q": 0.05},
        delay=dt,  # the inverter takes up a new voltage at the next tick
        setpoints={"goal_d": "i_d", "goal_q": "i_q"},
    )

    def dynamics(self, state, control, reference, parameters, dt):
        i_d, i_q = state.unbind(-1)
        speed = reference[:, 2]
        induced_d = -speed * INDUCTANCE * i_q
        induced_q = speed * (INDUCTANCE * i_d + FLUX)
        induced = torch.stack([induced_d, induced_q], dim=-1)
        return state + dt * (control - RESISTANCE * state - induced) / INDUCTANCE

    def constrain(self, state, control, reference, parameters):
        length = control.norm(dim=-1, keepdim=True)
        return control * MAX_VOLTAGE / length.clamp(min=MAX_VOLTAGE)

    def cost(self, state, control, reference, parameters):
        return ((state - reference[:, :2]) ** 2).sum(-1)

    def features(self, state, reference, parameters):
        goal = reference[:, :2]
        return torch.cat([state - goal, goal, reference[:, 2:] / MAX_SPEED], dim=-1)

    def sample(self, count, steps):
        currents = 10 * (2 * torch.rand(count, 2) - 1)
        reference = (2 * torch.rand(count, 3) - 1) * torch.tensor([5, 15, MAX_SPEED])
        return Scenario(currents, reference)

    def success(self, state, reference, parameters):
        return (state - reference[:, :2]).norm(dim=-1) < 0.3
