"""The backend that runs a bundle's ONNX graphs on the CPU. It needs no compiler."""
