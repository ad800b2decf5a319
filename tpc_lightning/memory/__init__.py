"""The mathematics. It imports torch, and nothing of ours from outside this folder."""
