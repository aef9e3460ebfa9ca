"""A bundle's dynamics and features on the CPU, for backends that compute only the step itself."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..bundle import Bundle
from ..errors import BackendError
from .fallback import first_available
from .native.single_step import Native
from .onnx.sessions import OnnxDynamics, cpu_session


class CpuModel:
    """Evaluates the dynamics and the network's features, by the bundle's C or by onnxruntime.

    Either of the two is enough. Nothing is loaded or compiled until it is first needed.
    """

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle

    @cached_property
    def _evaluator(self) -> Native | OnnxDynamics:
        factories: dict[str, Callable[[], Native | OnnxDynamics]] = {
            "native": partial(Native, self._bundle, seed=0, samples=1),
            "onnxruntime": partial(OnnxDynamics, self._bundle),
        }
        return first_available(factories)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Map rows of packed inputs, control and time step to rows of next state and stage cost."""
        self._evaluator.predict(rows, results)

    def feature_reader(self, inputs: np.ndarray) -> Callable[[], np.ndarray]:
        """Return a function that gives the features of whatever the packed `inputs` then hold.

        This prefers onnxruntime, which starts at once, to the C, which may have to be compiled.
        """
        try:
            session = cpu_session(self._bundle.read("features.onnx"))
        except BackendError:
            return self._native_feature_reader(inputs)
        feed = {"inputs": inputs[None]}
        return lambda: session.run(None, feed)[0]

    def _native_feature_reader(self, inputs: np.ndarray) -> Callable[[], np.ndarray]:
        native = self._evaluator
        assert isinstance(native, Native)  # the caller found that onnxruntime is missing
        read_native_features = native.feature_reader()

        def read_features() -> np.ndarray:
            native.inputs[:] = inputs
            return read_native_features()

        return read_features
