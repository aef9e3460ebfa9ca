"""`detach`, `.data` and `no_grad` stop a gradient in generated code as they do in torch."""

import pytest
import torch
from against_torch import compare_all, inputs

from train.errors import TrainError
from train.lowering.derivative import gradients
from train.lowering.graph import without_surrogates
from train.lowering.trace import trace


def without_grad(a, b):
    with torch.no_grad():
        scale = a.exp()
        view = b[:, :1]
        with torch.set_grad_enabled(True):
            live = a * b
    return scale * b + view * a + live


def changed_in_place(a, b):
    result = a * 2
    alias = result.detach()
    with torch.no_grad():
        result[:, :2] *= 3
    result.data.clamp_(-1, 1)
    return result + alias * b


@pytest.mark.slow
def test_stopped_gradients_are_torchs():
    compare_all(
        [
            lambda a, b: a.detach() * b + a,
            lambda a, b: a.data[:, 1:].T.T * b[:, 1:],
            lambda a, b: torch.cat([torch.detach(a), b], 1).sin(),
            lambda a, b: (a * b).detach_() * a,
            lambda a, b: a + (a.round() - a).detach(),
            lambda a, b: a.detach().reshape(-1, 2, 2) @ b.reshape(-1, 2, 2),
            without_grad,
            changed_in_place,
        ]
    )


@pytest.mark.parametrize("callers_mode", [torch.no_grad, torch.enable_grad])
def test_a_stop_gives_the_zero_node_and_costs_nothing(callers_mode):
    with callers_mode():
        stopped, live = trace(
            lambda x: torch.cat([x.detach().sqrt(), x.sqrt()]), {"x": torch.ones(1)}
        )
    graph = live.graph
    x = graph.inputs("x", 1)
    assert gradients([stopped], graph.inputs("g", 1), x) == [graph.zero]
    assert gradients([live], graph.inputs("g", 1), x) != [graph.zero]
    assert without_surrogates([stopped]) == [live]


def test_writing_a_gradient_into_a_detached_view_is_refused():
    with pytest.raises(TrainError, match=r"line \d+.*detached"):
        trace(lambda x: (x * 2).detach().add_(x), {"x": inputs()[0][:1]})
