"""Driving a pass from the scheduler's host, so that bulk data stays off the link to the client.

``calling`` runs on the client, ``relay`` in the scheduler, and ``process`` in a child of the
scheduler. That child is an ordinary Dask client, so it holds the sample and the totals off the
workers, as the user's own process would. ``messages`` are what the two ends say through the relay.
"""
