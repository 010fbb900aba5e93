"""Beliefs about the means of a stochastic simulator's candidates."""
