"""Quasi-random points, sequential Monte Carlo and Hamiltonian Monte Carlo."""
