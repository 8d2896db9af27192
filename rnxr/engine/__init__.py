"""The loop over spans, resampling, smoothing and the Dask graph, written once for every method."""
