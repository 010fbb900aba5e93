"""Feeding a saved twin from a file that grows. Only a step needs torch."""
