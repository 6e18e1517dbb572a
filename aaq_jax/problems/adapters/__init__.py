"""Problems from arrays, Gymnasium and gymnax, and one for Gymnasium."""
