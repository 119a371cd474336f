"""Drawing plain arrays with matplotlib, for `chitorch.plot` and the results' `plot` methods."""
