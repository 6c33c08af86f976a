"""How an update goes on learning, and how it keeps what the earlier rows taught."""
