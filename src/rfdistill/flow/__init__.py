"""Interpolants, velocity fields and the Euler sampler."""
