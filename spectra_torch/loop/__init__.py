"""Private: step -> forecast -> plan, and the scorer."""
