"""The hierarchical model of a fleet, and the Markov chains that sample it."""
