"""Local models, in cells of a learnt metric, for what the global model leaves."""
