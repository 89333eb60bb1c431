"""CSV as people save it. Whatever can be read in two ways is refused, with the option that settles it."""
