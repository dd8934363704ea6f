"""Images, PSFs and models on disk. Each format's library is imported when it is needed."""
