"""From a problem file to a model, with errors that name the place and the remedy."""
