"""Private: from a step to a plan: forecasts, candidates and phases."""
