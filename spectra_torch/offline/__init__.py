"""Private: the commands that work on files: import, demand, plan, verify, apply, replay and sweep."""
