"""A fleet of twins in one folder: who is in it, what they start from, and how they stand."""
