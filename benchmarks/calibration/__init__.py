"""Benchmarks of a single calibration."""
