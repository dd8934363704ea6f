"""Restoring counted photons: the noise's law, the data term, and two priors."""
