"""Problems: parameters, a model, observations and the objective that joins them."""
