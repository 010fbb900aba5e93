"""Benchmarks of the twins."""
