"""Stepping a recurrent graph without copying its state to and from a GPU."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_DEVICES = {"CUDAExecutionProvider": "cuda"}


def keeping_state(session: Any) -> Any:
    """Something with the session's `run`. On the CPU, that is the session itself."""
    device = _DEVICES.get(session.get_providers()[0])
    return _Bound(session, device) if device else session


class _Bound:
    """The first output is an array. The others stay on the device, and serve only as inputs."""

    def __init__(self, session: Any, device: str) -> None:
        self._session, self._device = session, device

    def run(self, names: Sequence[str], inputs: Mapping[str, Any]) -> list[Any]:
        binding = self._session.io_binding()  # a used one would overwrite the state it gave out
        for name, value in inputs.items():
            if isinstance(value, np.ndarray):
                binding.bind_cpu_input(name, np.ascontiguousarray(value))
            else:
                binding.bind_ortvalue_input(name, value)
        binding.bind_output(names[0], "cpu")
        for name in names[1:]:
            binding.bind_output(name, self._device)
        self._session.run_with_iobinding(binding)
        result, *state = binding.get_outputs()
        return [result.numpy().copy(), *state]
