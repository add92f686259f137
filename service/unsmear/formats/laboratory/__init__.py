"""The binary formats of laboratories, each through its own library."""
