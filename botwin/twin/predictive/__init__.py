"""Calibrating ahead of the data (Jeon, Shashaani, Byon and Jain)."""
