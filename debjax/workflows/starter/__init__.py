"""What a new user starts from: `init`, `demo` and the descriptions of the models."""
