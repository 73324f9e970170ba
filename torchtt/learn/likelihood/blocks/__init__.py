"""Finding the groups of tied continuous variables, and fitting a Gaussian block to each."""
