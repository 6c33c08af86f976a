"""Feature maps: the protocol, and one file for each map."""
