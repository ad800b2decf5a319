"""What every memory shares: batches, the loop over time, credit, rules, recall and streams."""
