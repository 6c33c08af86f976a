"""Models, sketches and checkpoints in files."""
