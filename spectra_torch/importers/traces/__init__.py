"""Private: other tools' traces of a job."""
