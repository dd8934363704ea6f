"""One loop over an immutable state, and the layers that run it."""
