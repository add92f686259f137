"""Running kernels one after another from compiled code: in a stage, and in a sound callback."""
