"""Errors that the command tells apart. It imports them before it needs torch."""


class NothingObservedError(ValueError):
    """Every pixel that the noise would be estimated from is missing."""
