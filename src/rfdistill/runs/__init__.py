"""What the commands share: loading inputs, the run directory and its resumable stages, scoring and reporting."""
