"""What every layer shares: messages, errors, compiled helpers, settings and plugins."""
