"""The figures of docs/theory.md. Redraw them with `python -m benchmarks.papers`."""
