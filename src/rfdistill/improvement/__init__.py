"""What decides in `improve`: the comparison of models, the search for a sampler, and the budget."""
