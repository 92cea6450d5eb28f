"""Experiment trackers, which log losses, curves and tables to a CSV file or to Weights & Biases."""
