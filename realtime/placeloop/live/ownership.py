"""One process at a time drives a device: a second would raise its line, or cut its pulses."""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from placeloop.core.errors import InputError
from placeloop.engine.rig.output import OutputSettings


@contextmanager
def owning(outputs: Mapping[str, OutputSettings]) -> Iterator[None]:
    """The system frees a lock however its process ends."""
    devices = {each.device_name: name for name, each in outputs.items() if each.device_name}
    with ExitStack() as stack:
        for device, name in devices.items():
            file = f"placeloop-{hashlib.sha256(device.encode()).hexdigest()[:16]}.lock"
            try:
                stack.enter_context(FileLock(Path(tempfile.gettempdir(), file), 0, mode=0o666))
            except Timeout:
                raise InputError(
                    f'output "{name}": another placeloop is driving {device}. Stop it first, or '
                    "use another line."
                ) from None
        yield
