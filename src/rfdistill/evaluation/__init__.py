"""Scoring samples against real images: feature extractors, FD, KID, precision, recall and standard errors."""
