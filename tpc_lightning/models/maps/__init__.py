"""`MapTPC`, the network whose units compete: its steps, its learner, and the graph of places that it learns."""
