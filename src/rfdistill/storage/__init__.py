"""Atomic files, locks and the shared cache."""
