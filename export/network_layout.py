"""Lay the policy's weights out as templates/network.h reads them, and list the calls to make."""

import numpy as np

from train.lowering.codegen.c_syntax import float_literal, initialiser

from .program import Layer, Program

PANEL = 64  # outputs whose weights are stored together, as in network.h
MAX_LANES = 16  # floats in the widest SIMD vector. Widths are padded to a multiple of this


def _padded_matrix(layer: Layer) -> np.ndarray:
    """(1 + inputs, outputs): the biases, then a row for each input.

    Zeros pad the inputs to an even count, and the outputs to whole vectors.
    """
    outputs, inputs = layer.weight.shape
    matrix = np.vstack([layer.bias, layer.weight.T])
    return np.pad(matrix, [(0, inputs % 2), (0, -outputs % MAX_LANES)])


def template_values(program: Program) -> dict[str, object]:
    """The network's values for the C templates.

    The layers pass their activations back and forth between two C arrays, `a` and `b`, and the
    features start in `a`. The single step runs the network on one input. Lookahead runs it on a
    different input in each SIMD lane, and needs only the outputs that give the mean.
    """
    weights: list[float] = []
    single_calls = []
    lane_calls = []
    widest = len(program.features) + 1  # with room for the padding of an odd count
    source = "a"
    destination = "b"
    for index, layer in enumerate(program.layers):
        matrix = _padded_matrix(layer)
        inputs = len(matrix) - 1
        width = matrix.shape[1]
        is_hidden = index + 1 < len(program.layers)
        arguments = f"weights + {len(weights)}, {source}, {inputs}, {width}"

        outputs = len(layer.bias)
        if is_hidden:
            outputs += outputs % 2  # the next layer reads an even count
        single_calls.append(f"dense({arguments}, {outputs}, {int(is_hidden)}, {destination});")
        if not is_hidden:
            outputs = program.controls
        lane_calls.append(f"dense_lanes({arguments}, {outputs}, {int(is_hidden)}, {destination});")

        for first in range(0, width, PANEL):
            weights += matrix[:, first : first + PANEL].ravel().tolist()
        widest = max(widest, width)
        source, destination = destination, source
    return {
        "weights": initialiser(map(float_literal, weights)),
        "layers": "\n    ".join(single_calls),
        "lane_layers": "\n    ".join(lane_calls),
        "raw": source,  # the array that holds the last layer's outputs
        "widest": widest + -widest % MAX_LANES,  # rounded up to whole vectors
        "features": len(program.features),
    }
