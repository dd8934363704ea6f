"""OME-XML, which describes the images of an OME-TIFF and of some OME-Zarr stores."""
