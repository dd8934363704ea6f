"""Speed, memory and quality, each beside a yardstick measured in the same run."""
