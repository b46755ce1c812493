"""Speed, memory and quality targets. Each module is a command: python -m benchmarks.NAME."""
