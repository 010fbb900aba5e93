"""Fleets of units from one population, against hierarchical MCMC on the true simulator."""
