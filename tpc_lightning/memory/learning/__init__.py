"""The learners that memories supply: frame by frame, folded and exact."""
