"""Ways to correct a teacher that nobody damaged, and the search among them."""
