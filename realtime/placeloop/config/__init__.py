"""The config: one module per family of tables."""
