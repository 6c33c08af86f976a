"""A value that the workers keep from one ``Workers.map`` to the next."""

from streamrff.core.records import record


@record
class Resident:
    """As ``shared``, a subclass travels only for the first of a run of calls. Never change it."""
