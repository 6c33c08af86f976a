"""Arithmetic on whole batches of rows, on the processor or on a GPU. Private."""
