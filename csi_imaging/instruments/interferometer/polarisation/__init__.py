"""Stokes Q, U and V of an interferometer, with Faraday rotation and leakage."""
