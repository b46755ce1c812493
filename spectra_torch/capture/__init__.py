"""Private: torch hooks, and the steps of calls that they record."""
