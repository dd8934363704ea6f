"""The napari plugin. Only `canvas`, `widget` and `window` need napari, Qt or a display."""
