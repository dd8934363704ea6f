"""PSF files: reading them from pictures, tables and MAT or NPZ files, and mending them."""
