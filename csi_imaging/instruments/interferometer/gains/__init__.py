"""Self-calibration: the antennas' gains as unknowns of the interferometer."""
