"""Calibration of a simulator that is random as its system is, by a synthetic likelihood."""
