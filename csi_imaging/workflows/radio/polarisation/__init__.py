"""Stokes Q, U and V in a radio run."""
