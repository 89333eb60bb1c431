"""The families whose law is known up to a few parameters, so that their likelihood ratio is exact."""
