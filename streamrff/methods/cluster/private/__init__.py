"""Sketches that are differentially private: see docs/privacy.md."""
