"""Data sets, their splits, and keyed batches of interpolants."""
