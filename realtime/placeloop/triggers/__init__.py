"""From estimates to stimuli: conditions, triggers and the interlock."""
