"""ONNX Runtime sessions that choose their device quietly."""

import contextlib
import io
import os
from typing import Any

from placeloop.core.errors import InputError

_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_FATAL_ONLY = 4
_EXTERNAL_DATA = b"\x08location"  # the key that names such a file, after its length


def open_session(graph: bytes, device: str, threads: int = 1) -> Any:
    """One thread leaves the other cores to acquisition. More never spin while they wait."""
    if _EXTERNAL_DATA in graph:
        raise InputError("the network refers to other files, which are not read; train it again.")
    import onnxruntime  # only here, since a run without networks should not pay for it

    onnxruntime.disable_telemetry_events()
    onnxruntime.set_default_logger_severity(_FATAL_ONLY)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = min(threads, os.cpu_count() or 1)
    options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if device != "cpu" and _CUDA in onnxruntime.get_available_providers():
        # The GPU build lists CUDA whether or not it is there, and prints when it fails to start.
        with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
            session = onnxruntime.InferenceSession(graph, options, [_CUDA, _CPU])
            if session.get_providers()[0] == _CUDA:
                return session
    if device == "cuda":
        raise InputError(
            'device is "cuda", but CUDA is not available to ONNX Runtime. Install an NVIDIA '
            'driver, CUDA and cuDNN, or set device = "auto" or "cpu".'
        )
    try:
        return onnxruntime.InferenceSession(graph, options, [_CPU])
    except Exception as error:  # its errors share no other base
        raise InputError(
            f"the network cannot be loaded ({error}); copy or train it again."
        ) from error


def shapes_of(session: Any) -> dict[str, Any]:
    """The shapes of its inputs and then of its outputs, by name."""
    return {each.name: each.shape for each in (*session.get_inputs(), *session.get_outputs())}
