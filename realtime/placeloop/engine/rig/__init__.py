"""What a rig's plugins provide, each beside its table. A plugin is built as Plugin(settings)."""
