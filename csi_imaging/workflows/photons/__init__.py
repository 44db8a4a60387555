"""`photons`."""
