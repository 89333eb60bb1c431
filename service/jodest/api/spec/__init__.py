"""The OpenAPI specification: schemas, examples, and what a route declares about itself."""
