"""Private: a run or a plan as an HTML page, a Perfetto trace or a chart in the terminal."""
