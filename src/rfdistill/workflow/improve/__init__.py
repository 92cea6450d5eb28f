"""`improve`: a better network of the same size, from a teacher that nobody damaged."""
