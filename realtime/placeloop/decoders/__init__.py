"""What a decoder is, and a folder for each kind: its settings, its step and what it saves."""
