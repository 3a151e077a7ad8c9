"""One module a method: each turns a capture into a result."""
