"""The parts of a sky, their priors, and the likelihood that takes it."""
