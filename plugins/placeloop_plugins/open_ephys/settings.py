"""The keys that every source inside Open Ephys has."""

from placeloop.extend import HttpAddress, SourceSettings, TcpAddress


class GuiSettings(SourceSettings):
    """The keys that all sources in the Open Ephys GUI share.

    Args:
        address: The plugin's data port.
        record: Whether a run starts Open Ephys' recording, and keeps it going.
        http_address: Open Ephys' HTTP server. By default it is port 37497 of the source's computer.
    """

    address: TcpAddress
    record: bool = False
    http_address: HttpAddress | None = None
