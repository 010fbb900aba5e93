"""The default design, ``criterion="auto"``: find the fit, look for others, and verify."""
