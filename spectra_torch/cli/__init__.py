"""Private: argument parsing and printing."""
