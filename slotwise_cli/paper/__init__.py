"""The experiments of the paper. Each gives tables of figures, and draws them."""
