import torch

from train import Feedback, Problem, Scenario, Variable

MASS = 0.027  # kg, of a Crazyflie
INERTIA = torch.tensor([1.4e-5, 1.4e-5, 2.17e-5])  # kg m^2
HOVER = MASS * 9.81 / 4
# The torques about x, y and z for each rotor's thrust, in m.
SIGNS = torch.tensor([[-1.0, -1, -1], [-1, 1, 1], [1, 1, -1], [1, -1, 1]])
LEVERS = SIGNS * torch.tensor([0.0325, 0.0325, 0.006])
NOISE = [0.002, 0.02, 0.01, 0.05]  # of the position, the velocity, the attitude and the rates


class Quadrotor(Problem):
    """Fly to a goal, which may move, by the four rotors' thrusts."""

    dt = 0.02
    states = [Variable(name) for name in "x y z vx vy vz roll pitch yaw p q r".split()]
    controls = [Variable(f"thrust_{i}", "N", 0, 2 * HOVER, default=HOVER) for i in range(4)]
    references = [Variable(f"goal_{name}") for name in "x y z vx vy vz ax ay az".split()]
    settings = {"horizon": 60}
    sensors = {state.name: NOISE[index // 3] for index, state in enumerate(states)}
    feedback = Feedback(sensors, delay=0.04, setpoints={f"goal_{axis}": axis for axis in "xyz"})

    def dynamics(self, state, control, reference, parameters, dt):
        position, velocity, angles, rates = state.split(3, dim=-1)
        rates = rates + dt * (control @ LEVERS - rates.cross(rates * INERTIA, dim=-1)) / INERTIA
        sr, sp, sy = angles.sin().unbind(-1)
        cr, cp, cy = angles.cos().unbind(-1)
        p, q, r = rates.unbind(-1)
        lift = control.sum(-1) / MASS
        heading = (q * sr + r * cr) / cp.clamp(min=0.2)
        turning = torch.stack([p + heading * sp, q * cr - r * sr, heading], dim=-1)
        ax = lift * (cy * sp * cr + sy * sr)
        ay = lift * (sy * sp * cr - cy * sr)
        az = lift * cp * cr - 9.81
        velocity = velocity + dt * torch.stack([ax, ay, az], dim=-1)
        return torch.cat([position + dt * velocity, velocity, angles + dt * turning, rates], dim=-1)

    def cost(self, state, control, reference, parameters):
        # The state is one step later than the reference, so the goal moves on as the state has.
        velocity = reference[:, 3:6] + self.dt * reference[:, 6:]
        position = reference[:, :3] + self.dt * velocity
        errors = state - torch.cat([position, velocity, torch.zeros_like(state[:, 6:])], dim=-1)
        weights = torch.tensor([10.0, 0.5, 0.3, 0.02]).repeat_interleave(3)
        return (weights * errors**2).sum(-1) + 0.1 * ((control / HOVER - 1) ** 2).sum(-1)

    def features(self, state, reference, parameters):
        return torch.cat([state[:, :6] - reference[:, :6], state[:, 6:], reference[:, 6:]], dim=-1)

    def sample(self, count, steps):
        state = (2 * torch.rand(count, 12) - 1) * torch.tensor([1, 1, 0.3, 1]).repeat_interleave(3)
        push = 1.5 * torch.randn(count, 1, 3)
        time = self.dt * torch.arange(steps)[:, None]
        goal = [push * time**2 / 2, push * time, push.expand(-1, steps, -1)]
        return Scenario(state, torch.cat(goal, dim=-1))

    def success(self, state, reference, parameters):
        return (state[:, :3] - reference[:, :3]).norm(dim=-1) < 0.1
