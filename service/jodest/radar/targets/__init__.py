"""What follows a detection: the joint fit of its echoes, the checks on that fit, and further targets."""
