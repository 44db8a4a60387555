"""Self-calibration in a radio run."""
