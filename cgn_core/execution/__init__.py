"""The one run loop, and where its evaluations happen."""
