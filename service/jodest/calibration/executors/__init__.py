"""Where chunks run. Every executor hands them back in order, so the choice never changes a result."""
