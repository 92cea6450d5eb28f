"""The stages of each command in order, the run directory, reuse and resume."""
