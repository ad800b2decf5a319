"""What every other folder needs: errors, seeds, the memory limit, atomic files and the console."""
