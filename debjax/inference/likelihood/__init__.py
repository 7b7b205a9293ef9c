"""How measurements scatter about the predictions of a model."""
