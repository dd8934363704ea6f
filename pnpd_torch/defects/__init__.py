"""Finding the pixels that the blur never touched: frames, captions, hot pixels and their like."""
