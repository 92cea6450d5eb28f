"""Benchmarks that time rfdistill side by side with a baseline. Run them with `make bench`."""
