"""Private: rounds in, held circuits and routes out. Pure functions that know no torch, bytes, files or config.

topology.py chooses the circuits, and colouring.py deals them out to switches.
paths.py lists the ways from rack to rack over them, and shares.py divides each pair's traffic among those.
A pair is one number, sender * n + receiver. Demand is in the time that it takes on one circuit.
"""
