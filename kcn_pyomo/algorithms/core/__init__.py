"""What every method shares: the problem, the search with its bounds, and the stages."""
