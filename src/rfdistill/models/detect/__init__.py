"""Working out how a user's network is called, what it predicts, and what its labels mean."""
