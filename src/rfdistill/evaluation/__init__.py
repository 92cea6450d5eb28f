"""Feature extractors and sample metrics."""
