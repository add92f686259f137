"""What every node is made of: `Settings`, `Engine` and `Node`, the crossfade, and the registry."""
