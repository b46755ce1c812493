"""Private: prediction, phases, and the plan with its file format."""
