"""A twin that is left running: accidents, kills, growth and idle calls."""
