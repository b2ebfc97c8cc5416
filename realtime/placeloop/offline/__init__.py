"""Training and scoring on recordings, through the engine that runs live."""
