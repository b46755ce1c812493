"""Private: the controller loop, the launcher, the run folder and replay."""
