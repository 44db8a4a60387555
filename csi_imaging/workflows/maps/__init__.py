"""`map`, and the inputs that `photons` shares with it."""
