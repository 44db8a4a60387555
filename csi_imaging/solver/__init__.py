"""The loop that takes the free energy to its minimum."""
