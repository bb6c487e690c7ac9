"""Speed and memory, measured against the peers in one run: ``python3 run.py benchmarks``."""
