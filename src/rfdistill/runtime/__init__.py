"""Processes, signals and hardware."""
