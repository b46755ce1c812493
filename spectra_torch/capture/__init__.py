"""Private: what runs inside a training rank."""
