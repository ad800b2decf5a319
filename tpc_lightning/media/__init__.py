"""Reading sequences from files, and writing recalls to them."""
