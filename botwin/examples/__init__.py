"""Ready simulators and their data."""
