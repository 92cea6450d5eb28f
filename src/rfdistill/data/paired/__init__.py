"""Reading samples of any shape with their conditions, from named arrays, columns or folders."""
