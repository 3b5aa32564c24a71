"""Generators, the bench, simulation, plots and the report."""
