"""Regression of a field on a target, in Lightning."""
