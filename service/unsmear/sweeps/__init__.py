"""Monte Carlo experiments: a pipeline run over a grid of settings, locally or on Dask."""
