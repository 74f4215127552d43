"""Reference forecasts that need no network."""
