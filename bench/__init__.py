"""Benchmarks. Run `python -m bench` from the checkout."""
