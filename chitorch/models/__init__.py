"""The models that can be fitted, apart from any data or loss."""
