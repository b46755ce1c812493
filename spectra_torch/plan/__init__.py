"""Private: the plan, its file formats and its soundness."""
