"""Weights and beams of dirty and restored images."""
