"""`make bench`: the product beside a textbook implementation."""
