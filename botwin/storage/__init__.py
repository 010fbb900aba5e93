"""The store, with its lock, its encoding and its migrations. Nothing here imports torch."""
