"""The web console: static files, which the API serves at `/`."""
