"""Quantities, decisions, measurements and sensitivity, against the true simulator."""
