"""Reading data sets, splitting them, and drawing reproducible batches of interpolants from them."""
