"""The default twin, which keeps every run and refines its estimate between alarms."""
