"""Publishing to, and reading from, the public topics."""
