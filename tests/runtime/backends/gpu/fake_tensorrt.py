"""A stand-in for TensorRT. Its engines run the real ONNX file on onnxruntime."""

import ctypes
import re
from enum import IntEnum
from types import ModuleType, SimpleNamespace

import numpy as np

from runtime.backends.onnx.sessions import cpu_session

_ENUMS = {
    "BuilderFlag": {"TF32": 6},
    "NetworkDefinitionCreationFlag": {"STRONGLY_TYPED": 1},
    "MemoryPoolType": {"WORKSPACE": 0},
}


def _fits(value, wanted):
    simple = {"int": int, "SupportsInt": int, "str": str, "bool": bool}
    simple |= {"buffer": bytes, "typing_extensions.Buffer": bytes}
    return type(value) is simple[wanted] if wanted in simple else type(value).__name__ == wanted


def _checked(name, signature, method):
    declared = re.findall(r"[( ]\w+: ([\w.]+)( = )?", signature.partition(" -> ")[0])[1:]

    def call(*values):
        if "*args" not in signature:
            needed = sum(not default for _, default in declared)
            types = zip(values, declared, strict=False)
            if not needed <= len(values) <= len(declared) or not all(
                _fits(v, t) for v, (t, _) in types
            ):
                raise TypeError(f"{name}{values} does not match {signature}")
        return method(*values)

    return call


def module(device, version, api):
    """`api` lists the real bindings' members and signatures. Without it, they are not enforced."""
    trt = ModuleType("tensorrt")
    trt.__version__ = version
    trt.built = []
    trt.fails = set()

    class Strict:
        """Public members must exist in the real class, and calls must match its signatures."""

        def __getattribute__(self, name):
            value = object.__getattribute__(self, name)
            if name.startswith("_") or not api:
                return value
            signature = api[type(self).__name__][name]
            return _checked(name, signature, value) if signature else value

        def __setattr__(self, name, value):
            assert name.startswith("_") or not api or name in api[type(self).__name__]
            object.__setattr__(self, name, value)

    class ILogger:
        Severity = IntEnum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE", start=0)

        def __init__(self):
            self.initialised = True

    class Logged(Strict):
        def __init__(self, logger):
            assert logger.initialised
            self._logger = logger

        def _fails(self, what):
            if what in trt.fails:
                self._logger.log(ILogger.Severity.ERROR, f"the cause of the failed {what}")
            return what in trt.fails

    class INetworkDefinition:
        model = None

    class IBuilderConfig(Strict):
        _tf32 = True

        def set_memory_pool_limit(self, pool, size):
            assert size > 0

        def clear_flag(self, flag):
            self._tf32 = False

    class Builder(Logged):
        def create_network(self, flags=0):
            assert flags == 2
            return INetworkDefinition()

        def create_builder_config(self):
            return IBuilderConfig()

        def build_serialized_network(self, network, config):
            if self._fails("build"):
                return None
            trt.built.append("tf32" if config._tf32 else "fp32")
            return memoryview(version.encode() + b"|" + network.model)

    class OnnxParser(Logged):
        num_errors = 1

        def __init__(self, network, logger):
            super().__init__(logger)
            self._network = network

        def parse(self, model):
            self._network.model = model
            return "parse" not in trt.fails

        def get_error(self, index):
            return "the cause of the failed parse"

    class IExecutionContext(Logged):
        def set_tensor_address(self, name, memory):
            size = 4 * int(np.prod(self._shapes[name]))
            self._addresses[name] = memory
            return memory % 256 == 0 and device.kind(memory, size) == "device"

        def execute_async_v3(self, stream_handle):
            assert self._warm or device.capturing is None, "the first run cannot be captured"
            self._warm = True
            session = self._session
            inputs, proposal = (
                np.ctypeslib.as_array(
                    ctypes.cast(self._addresses[name], ctypes.POINTER(ctypes.c_float)), shape
                )
                for name, shape in self._shapes.items()
            )

            def work():
                if "silently" not in trt.fails:
                    proposal[:] = session.run(None, {"inputs": inputs})[0]

            device.enqueue(stream_handle, "engines", work)
            return not self._fails("run")

    class ICudaEngine(Logged):
        def get_tensor_shape(self, name):
            return self._shapes[name]

        def create_execution_context(self):
            context = IExecutionContext(self._logger)
            context._session = self._session
            context._shapes = self._shapes
            context._addresses = {}
            context._warm = False
            device.allocate(memory := type("Scratch", (SimpleNamespace,), {})(), 64, "device")
            context._memory = memory
            return None if self._fails("context") else context

    class Runtime(Logged):
        def deserialize_cuda_engine(self, plan):
            made_by, _, model = plan.partition(b"|")
            if made_by != version.encode() or self._fails("load"):
                return None
            engine = ICudaEngine(self._logger)
            engine._session = session = cpu_session(model)
            tensors = session.get_inputs() + session.get_outputs()
            assert all(tensor.type == "tensor(float)" for tensor in tensors)
            engine._shapes = {tensor.name: tuple(tensor.shape) for tensor in tensors}
            return engine

    for name, members in _ENUMS.items():
        assert not api or members.keys() <= api[name].keys()
        setattr(trt, name, IntEnum(name, members))
    trt.ILogger = ILogger
    trt.Builder = Builder
    trt.OnnxParser = OnnxParser
    trt.Runtime = Runtime
    return trt
