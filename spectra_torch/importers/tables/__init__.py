"""Private: matrices, as people save them."""
