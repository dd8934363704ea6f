"""Configs for `pnpd train`, and the recipe of the shipped models. None of it is installed."""
