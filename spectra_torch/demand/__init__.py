"""Private: from records to programs and rounds: order, wire models and racks."""
