"""From a sketch to the distribution behind it."""
