"""A `FeedbackLoop` in front of the GPU backends, against stand-ins for the libraries."""

import numpy as np
import pytest
from feedback_toys import Boat, sail

from runtime import BackendError, Controller, FeedbackLoop, Status

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("backend", "stand_in"), [("tensorrt", "device"), ("onnxruntime-cuda", "cuda_provider")]
)
def test_it_gives_the_native_backends_controls(backend, stand_in, toy_bundles, request):
    folder = toy_bundles(Boat)
    expected = sail(FeedbackLoop(Controller.load(folder, "native")), 20)
    request.getfixturevalue(stand_in)
    controller = Controller.load(folder, backend, deadline=10)
    loop = FeedbackLoop(controller)
    np.testing.assert_allclose(sail(loop, 20).controls, expected.controls, atol=2e-3)
    controller.close()
    with pytest.raises(BackendError, match="closed"):
        loop.step(expected.readings[0])


def test_the_gpus_fault_is_reported(toy_bundles, device):
    loop = FeedbackLoop(Controller.load(toy_bundles(Boat), "tensorrt", deadline=10))
    readings = sail(loop, 3).readings[-1]
    device.fault = "an illegal memory access was encountered"
    control, status = loop.step(readings)
    assert status is Status.BACKEND_ERROR and not control.any()
