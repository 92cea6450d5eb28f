"""Finding each image's class and split in folder names, tables and array columns."""
