"""Private: the run folder, its journal and totals, and the messages between processes."""
