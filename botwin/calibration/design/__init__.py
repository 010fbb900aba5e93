"""Choosing a calibration's runs, and when to stop."""
