"""Private: the run folder, its events and its totals."""
