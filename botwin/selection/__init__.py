"""Choosing among the candidates of a stochastic simulator, from its sample paths."""
