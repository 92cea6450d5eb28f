"""Where losses, curves and tables are logged."""
