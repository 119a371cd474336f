"""The experiments of Favati, Lotti, Menchi and Romani (2019). `scripts/reproduce` runs them."""
