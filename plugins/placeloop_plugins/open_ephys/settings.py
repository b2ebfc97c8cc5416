"""The keys that every source inside Open Ephys has."""

from placeloop.extend import HttpAddress, SourceSettings, TcpAddress


class GuiSettings(SourceSettings):
    address: TcpAddress
    record: bool = False
    http_address: HttpAddress | None = None
