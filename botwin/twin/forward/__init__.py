"""A twin's forward models, and the runs that keep them good: an emulator, or trajectories."""
