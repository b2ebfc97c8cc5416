"""The monitor window, a separate process that reads the published stream."""

import os
import sys

# A run tells the window that it opens where its config is. A path in the published stream would
# let another computer choose which file is written.
CONFIG_VARIABLE = "PLACELOOP_MONITOR_CONFIG"


def has_display() -> bool:
    if sys.platform in ("win32", "darwin"):
        return True
    return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
