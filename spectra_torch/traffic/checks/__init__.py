"""Private: signs that a run's steps are not what they seem."""
