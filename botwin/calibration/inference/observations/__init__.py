"""Measurements under a noise model: learning it from a fit, sampling it, and checking it."""
