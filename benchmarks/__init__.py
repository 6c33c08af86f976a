"""Benchmarks beside their peers. ``python -m benchmarks --help`` says how to run them."""
