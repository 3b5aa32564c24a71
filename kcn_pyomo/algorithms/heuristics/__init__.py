"""Primal heuristics, which offer placements and prove nothing: filling, and local search."""
