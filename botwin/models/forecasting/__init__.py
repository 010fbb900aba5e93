"""One-step forecasts of a twin's inputs and outputs."""
