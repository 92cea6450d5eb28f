"""Opening the files at a path as named columns, whose values are read on demand."""
