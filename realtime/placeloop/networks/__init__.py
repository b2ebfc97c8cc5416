"""Trained networks, run in ONNX Runtime. Nothing here imports TensorFlow."""
