"""Fleets: units that are drawn from one population, and share one set of simulator runs.

Importing this folder needs no torch, so that a saved fleet's status can be read without it.
"""
