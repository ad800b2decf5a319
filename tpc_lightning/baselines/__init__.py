"""The models that tPC is compared with."""
