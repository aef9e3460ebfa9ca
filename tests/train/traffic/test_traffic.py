import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, report, settings_of, untrained

from export import target, writer
from runtime import Controller
from sim.traffic.plant import Network
from train import checkpoint
from train.errors import TrainError
from train.lowering.codegen import c_source
from train.lowering.trace import trace
from train.optim.trainer import train
from train.traffic import network_file
from train.traffic.problem import Traffic

PAPER = Traffic()
TOWN = """
regions = 4
neighbours = [[0, 1], [1, 3], [0, 2], [2, 3]]
steps = 30
[initial]
vehicles = [100, 10]
hot_cells = [[0, 3], [2, 3], [1, 3]]
hot_vehicles = [3000, 100]
[[region]]
id = 3
a = 1.653e-10
b = -1.656e-6
jam = 5000
[[route]]
from = 0
to = 3
via = [1, 2]
shares = [0.75, 0.25]
[[demand]]
from = 0
to = 3
times = [0, 1200]
rates = [3, 0]
"""


def read(tmp_path, text):
    (tmp_path / "town.toml").write_text(text)
    return network_file.read(tmp_path / "town.toml")


@pytest.mark.slow
def test_the_shipped_policy_and_the_papers_baseline(bundles, tmp_path):
    found = report("sim.traffic", bundles("traffic"), "--out", tmp_path)
    for case, baseline, floor in (
        ("in_distribution", (10_328, 17_859), (50, 9_900)),
        ("out_of_distribution", (13_698, 24_145), (300, 16_500)),
    ):
        opened, ours = (
            [one["mean"] for one in found[case][k].values()] for k in ("open_gates", "controller")
        )
        assert opened == pytest.approx(baseline, rel=0.01) and (np.array(ours) < floor).all()


def test_the_names_and_the_optional_demand(bundles):
    controller = Controller.load(bundles("traffic"))
    assert controller.state_names[6:8] == ("x_0_6", "x_1_0") and len(controller.state_names) == 49
    assert controller.control_names[:3] == ("gate_0_1", "gate_0_3", "gate_0_4")
    left_out = controller.step(np.full(49, 300)).control
    controller.reset()
    assert np.array_equal(controller.step(np.full(49, 300), np.zeros(49)).control, left_out)


@given(
    seed=st.integers(0, 999),
    loads=st.lists(st.sampled_from([0, 1e-3, 50, 1500, 2e4]), min_size=7, max_size=7),
)
def test_vehicles_are_conserved_and_never_negative(seed, loads):
    random = np.random.default_rng(seed)
    cells = random.uniform(0, 1, (7, 7)) * np.array(loads)[:, None]
    gates = torch.tensor(random.uniform(0.2, 0.8, (1, 24)), requires_grad=True)
    state = torch.tensor(cells.reshape(1, -1), requires_grad=True)
    given = torch.zeros(1, 49).double(), torch.ones(1, 7).double()

    after = PAPER.dynamics(state, gates, *given, torch.tensor(120.0))
    assert all(
        g.isfinite().all() for g in torch.autograd.grad(after.square().sum(), [state, gates])
    )
    after = after.detach().numpy().reshape(7, 7)
    assert (after >= 0).all() and (after.sum(0) <= cells.sum(0) * (1 + 1e-9)).all()
    plant = Network(PAPER.details["network"]).advance(cells, gates.detach().numpy()[0], 0)
    np.testing.assert_allclose(after, plant, rtol=0.02, atol=0.002 * cells.max())

    # Vehicles leave only from their destination, so the flows elsewhere cancel exactly.
    np.fill_diagonal(cells, 0)
    shares = gates.detach()[..., None] * PAPER._route_shares
    slope = PAPER._net_inflow(torch.tensor(cells)[None], shares, given[0].view(1, 7, 7), given[1])
    np.testing.assert_allclose(slope[0].sum(0), 0, atol=1e-9)


@pytest.mark.slow
def test_a_town_with_routes_and_demand_trains_and_beats_open_gates(tmp_path):
    town = read(tmp_path, TOWN)
    assert [town["shares"][town["gates"].index(gate)][3] for gate in ([0, 1], [0, 2])] == [
        0.75,
        0.25,
    ]
    assert town["demand"][0][2][:2] == pytest.approx([2.85, 2.55])
    problem = Traffic(town)
    train(
        problem,
        settings_of(problem, hidden=[32], warmup_updates=150, layer_updates=5, learning_rate=0.02),
        tmp_path / "run",
    )
    writer.export(checkpoint.load(tmp_path / "run"), target.load("cpu"), tmp_path / "bundle")
    plant = Network(town)
    starts = plant.starts("initial", 4, 0)
    controller = Controller.load(tmp_path / "bundle")
    opened, ours = (
        plant.measure(plant.run(starts, one))["vehicle_hours"].mean() for one in (None, controller)
    )
    assert ours < 0.98 * opened


def test_the_example_city_reads_and_becomes_loops():
    city = network_file.read(ROOT / "examples/city.toml")
    assert (city["regions"], len(city["gates"]), len(city["demand"])) == (19, 84, 4)
    step = untrained(Traffic(city), hidden=[1])
    nodes = trace(step.advance, {"inputs": step.examples(1), "control": step.policy.centre[None]})
    source = c_source.write_function("f", nodes, {"inputs": True, "control": True}).source
    assert source.count(";") < c_source.operation_count(nodes) / 5


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("regions = 4", "regions = 5", "region 4 is disconnected"),
        ("[2, 3]]\nsteps", "[2, 9]]\nsteps", r"neighbours \[2, 9\]: unknown region 9"),
        ("0.25]", "0.35]", r"\[\[route\]\] number 1 \(from = 0, to = 3\): the shares sum to 1.1"),
        ("via = [1, 2]", "via = [1, 3]", "regions 0 and 3 are not neighbours"),
        ("regions = 4", "regions = 400", "regions must be a whole number from 2 to 32"),
        ("[0, 1200]", "[9, 1]", "times must rise"),
        ("neighbours", "neighbors", "Did you mean 'neighbours'"),
    ],
)
def test_a_bad_network_names_the_entry(old, new, cause, tmp_path):
    with pytest.raises(TrainError, match=f"town.toml.*{cause}"):
        read(tmp_path, TOWN.replace(old, new))
