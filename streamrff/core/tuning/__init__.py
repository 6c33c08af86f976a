"""Settings chosen from the pilot sample."""
