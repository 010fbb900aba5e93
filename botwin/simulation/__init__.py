"""Running the user's simulator, and the record of its runs."""
