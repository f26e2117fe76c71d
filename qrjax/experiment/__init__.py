"""What every study shares: the description of an experiment, its checks, and its statistics."""
