"""Composing a Hydra config, and turning it into checked settings. The CLI and the Python API share it."""
