"""The experiments of section 6 of the paper. Only the command `pnpd reproduce` is public."""
