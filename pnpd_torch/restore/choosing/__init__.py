"""Choosing what restores a picture, from the request and from samples of it."""
