"""Stokes Q, U and V as parts of the sky."""
