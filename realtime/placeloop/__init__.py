"""Real-time decoding of position from hippocampal activity."""

import os

# ONNX Runtime reads this as it is imported, and would otherwise report to its makers.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
