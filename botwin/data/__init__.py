"""Files and tables of measurements. Nothing here imports torch."""
