"""Private: how long a step takes."""
