"""Speed, memory and many-seed statistics. Run one as ``python -m benchmarks.NAME``."""
