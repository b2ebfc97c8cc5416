"""Finding and scoring replay after the fact. All of it may look ahead."""
