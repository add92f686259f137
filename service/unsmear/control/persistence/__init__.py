"""What outlasts a run: `state_dir`, recordings and their replay, and the pipeline file."""
