"""The laws that a series may follow, each with its log L(X|τ) and its simulator."""
