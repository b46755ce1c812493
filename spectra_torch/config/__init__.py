"""Private: what a config may say, and how one is read."""
