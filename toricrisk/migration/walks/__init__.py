"""The rating walk, which moves one grade at a time."""
