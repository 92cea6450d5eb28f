"""Decoding pictures, and arrays of them, to 8 bits of one shape."""
