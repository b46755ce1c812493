"""Private: what is worked out from a stored run: its demand, plans, replays and comparisons."""
