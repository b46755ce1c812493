"""Private: forecast, plan, simulate and score one step; and the verdict."""
