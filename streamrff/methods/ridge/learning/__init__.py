"""Features that are learnt from the large sample."""
