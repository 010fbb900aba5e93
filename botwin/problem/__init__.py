"""Ranges, priors and grids. Nothing here imports torch."""
