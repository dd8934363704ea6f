"""The shipped models: what they measure of a picture, and how they restore it."""
