"""From a YAML document to a checked plan of nodes and stages, and back again when it is saved."""
