"""The best mean and the best sure return."""
