"""Dantzig-Wolfe decomposition by item, whose pricing problem is facility location."""
