import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from support import error_against_torch, untrained
from toys import Hills, Rover, Swerver, toy

from export import target, writer
from runtime import BackendError, Controller, InputError, Status
from train import Lookahead, Table, Variable
from train.errors import TrainError
from train.lowering.codegen.compiled import compiled, eager

RANDOM = np.random.default_rng(0)
CELLS = RANDOM.normal(size=(4, 7))
PLACES = RANDOM.uniform(-3, 4, (300, 2))


@pytest.mark.parametrize("interpolate", [True, False])
@pytest.mark.parametrize("axes", [1, 2])
def test_a_table_equals_scipy_and_holds_its_edges(axes, interpolate):
    cells = CELLS if axes == 2 else CELLS[:, 0]
    places = PLACES[:, :axes]
    origin = np.array([-1.0, -2.0])[:axes]
    spacing = np.array([0.9, 0.7])[:axes]
    grid = [origin[i] + spacing[i] * np.arange(size) for i, size in enumerate(cells.shape)]
    inside = places.clip(origin, [line[-1] for line in grid])
    wanted = RegularGridInterpolator(grid, cells, "linear" if interpolate else "nearest")(inside)
    found = Table(cells, origin, spacing).at(
        *torch.tensor(places).float().T, interpolate=interpolate
    )
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize("interpolate", [True, False])
def test_positions_that_are_not_finite(interpolate):
    places = torch.tensor([-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(Table([3, 5]).at(places, interpolate=interpolate), [3, 5, np.nan])


def test_the_gradient_is_the_slope_and_zero_past_an_edge():
    x = torch.tensor([-1, 0.2, 0.7, 2], requires_grad=True)
    Table([0, 1, -2], spacing=0.5).at(x).sum().backward()
    assert x.grad.tolist() == [0, 2, -6, 0]
    place = torch.tensor([0.25, 0.5], requires_grad=True)
    Table([[0, 1], [2, 7]]).at(*place).backward()
    assert place.grad.tolist() == [4, 2]


def test_trainings_compiled_gradient_equals_autograd():
    step = toy(Hills)
    rows = step.examples(40)
    controls = torch.tensor(PLACES[:120]).float().view(40, 3, 2) / 3
    found = []
    for function in (eager(step.advance), compiled(step.advance, rows[:1], controls[0, :1])):
        given = rows.clone().requires_grad_(), controls.clone().requires_grad_()
        result = function(*given)
        found.append([result.detach(), *torch.autograd.grad(result.sum(), given)])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_constant_tables_equal_torch(backend, toy_bundles):
    controller = Controller.load(toy_bundles(Hills), backend)
    step = toy(Hills)
    assert error_against_torch(step, controller, 30) < 1e-4
    rows = step.examples(300)
    rows[:, :2] = torch.tensor(PLACES) / 2
    wanted = step.advance(rows, torch.zeros(300, 2))[:, :2]
    np.testing.assert_allclose(controller.predict(PLACES / 2, [0, 0]), wanted, atol=1e-5)
    assert np.isnan(controller.predict([np.nan, 0], [0, 0])).all()


def test_a_replaced_table_is_read_as_torch_reads_it(toy_bundles, caplog):
    controller = Controller.load(toy_bundles(Rover), lookahead=1, samples=1)
    geometry = (-1.0, -2.0), (0.9, 0.7)
    controller.tune(bounds={"vx": (0, 0), "vy": (0, 0)})
    controller.set_table("costmap", CELLS, *geometry)
    assert "was copied" in caplog.text
    found = []
    for place in PLACES:
        controller.step(place, place)
        found.append(controller.rollout.cost)
    wanted = Table(CELLS, *geometry).at(*torch.tensor(PLACES).float().T, interpolate=False)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_the_single_step_reads_a_replaced_table_on_native_alone(toy_bundles):
    controller = Controller.load(toy_bundles(Rover))
    controller.set_table("costmap", [[np.nan]])
    assert controller.step([0, 0]).status is Status.NO_FINITE_COST
    with pytest.raises(BackendError, match="Use native"):
        Controller.load(toy_bundles(Rover), "onnxruntime").set_table("costmap", [[1]])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (("costmp", [[1]]), "Did you mean 'costmap'"),
        (("costmap", [1, 2]), "must be 2-D"),
        (("costmap", [[]]), "must be 2-D"),
        (("costmap", [["a"]]), "array of numbers"),
        (("costmap", [[1]], np.nan), "origin"),
        (("costmap", [[1]], 0, (1, 0)), "spacing"),
        (("costmap", [[1]], 0, (1, 1, 1)), "spacing"),
    ],
)
def test_a_bad_replacement_is_named(given, cause, toy_bundles):
    with pytest.raises(InputError, match=cause):
        Controller.load(toy_bundles(Rover)).set_table(*given)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Table([]), "1-D or 2-D"),
        (lambda: Table([[[1]]]), "1-D or 2-D"),
        (lambda: Table([1], spacing=0), "above 0"),
        (lambda: Table([1], origin=(0, 0)), "for each axis"),
        (lambda: Table([[1]]).at(torch.zeros(1)), "given 1 position"),
    ],
)
def test_a_bad_table_is_named(make, cause):
    with pytest.raises(TrainError, match=cause):
        make()


@pytest.mark.parametrize(
    ("base", "lookahead", "cause"),
    [
        (Rover, Lookahead(steps=0), "steps must be"),
        (Rover, Swerver.lookahead, "must define ask"),
        (Swerver, Lookahead(goals=[Variable("side")]), "finite bounds"),
        (Swerver, Lookahead(goals=[Variable("side", "m", -1, 1, default=1)]), "at its default"),
    ],
)
def test_export_names_a_bad_lookahead(base, lookahead, cause, tmp_path):
    problem = type("Wrong", (base,), {"lookahead": lookahead})()
    with pytest.raises(TrainError, match=cause):
        writer.export(untrained(problem), target.load("cpu"), tmp_path)
