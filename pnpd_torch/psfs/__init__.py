"""PSFs of instruments: from their optics or from stars and beads, and fitted to a picture."""
