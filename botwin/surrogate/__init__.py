"""The emulator of a log of runs, with NumPy arrays in and out."""
