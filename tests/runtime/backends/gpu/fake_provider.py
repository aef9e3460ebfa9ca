"""The real onnxruntime, with the CPU standing in for CUDA."""

import time
from types import SimpleNamespace

import onnxruntime

CUDA = "CUDAExecutionProvider"
CPU = "CPUExecutionProvider"


def install(put):
    state = SimpleNamespace(starts=True, stalled=False, fault=None, feeds=[])

    class Session(onnxruntime.InferenceSession):
        def __init__(self, model, options, providers, **others):
            names = [entry if isinstance(entry, str) else entry[0] for entry in providers]
            self.asked = names if state.starts else []
            super().__init__(model, options, [CPU], **others)

        def get_providers(self):
            return [*self.asked, CPU]

        def run(self, names, feed):
            if CUDA in self.asked:
                state.feeds.append(feed)
                while state.stalled:
                    time.sleep(0.001)
                if state.fault:
                    raise RuntimeError(state.fault)
            return super().run(names, feed)

    put(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    put(onnxruntime, "InferenceSession", Session)
    return state
