"""Open Ephys' Event Broadcaster plugin, in its default JSON format: spikes and TTL edges."""
