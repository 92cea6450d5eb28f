"""Risk moments, and every ξ that is read from them."""
