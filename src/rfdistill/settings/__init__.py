"""Typed, checked settings: what the CLI makes of a config."""
