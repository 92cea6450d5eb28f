"""Training in Lightning: the base module, its optimisers, and a trainer that checkpoints and resumes exactly."""
