"""What a Dask worker runs: draw or resample one chunk of samples, and fit them."""
