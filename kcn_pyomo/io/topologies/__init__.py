"""Readers of network topologies.

Start with `topology_file.py`, which tells the format. Every reader returns a `Listing` of what the
file says, in the file's words. `figures.py` finds bandwidths, latencies, prices and weights in it,
and `topology.py` merges the links into a graph.
"""
