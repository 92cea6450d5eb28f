"""Decoding a user's own images into the cache, and splitting them."""
