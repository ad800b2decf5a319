"""The models that tPC is measured against, each as a `Memory`."""
