"""One file a method, all behind the protocol in `protocol`."""
