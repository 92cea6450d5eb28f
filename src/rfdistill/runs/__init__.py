"""What commands share: the run directory, stages by name, inputs, scoring."""
