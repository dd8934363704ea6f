"""Model files: the safetensors container, and the settings that it holds."""
