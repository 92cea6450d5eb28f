"""Atomic writes, locks, the shared cache, file formats and the writers of samples."""
