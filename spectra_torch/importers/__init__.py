"""Private: other tools' files in, traces out."""
