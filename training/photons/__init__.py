"""The recipe of the prior "photons"."""
