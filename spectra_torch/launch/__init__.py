"""Private: starts a job."""
