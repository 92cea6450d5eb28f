"""Benchmarks: each measures a pair side by side. Run them with `make bench`."""
