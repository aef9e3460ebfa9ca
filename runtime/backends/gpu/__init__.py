"""The backends for NVIDIA GPUs: TensorRT with CuPy, and onnxruntime's CUDA provider."""
