"""The benchmarks that scripts/benchmark.py runs. Each takes the data folder, and yields lines of results."""
