"""A tighter relaxation for a choice of route, in which each item mixes whole placements of itself.

At given prices for links and room, each item is a problem of its own (`locating`). An LP mixes the
plans that come of those, and sets the next prices (`master`). `decomposition` goes back and forth.
"""
