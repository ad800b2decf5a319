"""What a tPC network is made of: a file for each kind of layer, the likelihoods and priors, and the one step."""
