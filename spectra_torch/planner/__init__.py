"""Private: from a step to a plan. Begin at planner.py.

forecast.py and periods.py predict the step. scheduler.py gives a round its own schedule, with headroom from hedge.py.
sharing.py gathers the circuits that rounds might share: direct.py's give each pair its own, and held.py's have routes.
drafts.py lays those out as phases.
"""
