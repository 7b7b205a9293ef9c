"""What a model does in the long run, and on its slow time scale."""
