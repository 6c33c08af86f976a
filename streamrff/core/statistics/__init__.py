"""Mergeable statistics of rows. Each declares how to fold a block and what memory it needs."""
