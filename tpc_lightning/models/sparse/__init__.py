"""`SparseTPC`: a network with few active hidden units, whose lateral weights make each stored code an attractor."""
