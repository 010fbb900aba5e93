"""Trust-region descents on local emulators, for a simulator that gives every reading in one run."""
