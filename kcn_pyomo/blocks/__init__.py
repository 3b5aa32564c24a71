"""Pyomo blocks: the placement, the loads it causes and what those loads cost."""
