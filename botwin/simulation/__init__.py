"""Running a simulator: workers, the log of runs and the design loop. Nothing imports torch."""
