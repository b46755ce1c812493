"""Private: every message between processes."""
