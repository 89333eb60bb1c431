"""SigMF 1.x. The `sigmf` package returns the header bytes of a capture as samples, so it is not used."""
