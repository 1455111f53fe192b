"""The `cgn` command."""
