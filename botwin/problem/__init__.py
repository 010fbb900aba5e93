"""Named ranges, units to and from the cube, tables of observations, and errors."""
