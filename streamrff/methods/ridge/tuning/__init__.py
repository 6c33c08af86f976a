"""A ridge model's kernel and features, chosen by validation on the pilot."""
