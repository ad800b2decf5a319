"""The parts of a network, a file for each slot. `tpc_lightning.parts` offers them to users."""
