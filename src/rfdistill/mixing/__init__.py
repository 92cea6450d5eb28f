"""Choosing the coefficient ξ that mixes teacher and student: from the risk (Theorem 2 of the paper), or by search."""
