"""The command line: a file a command, and the reading of configs."""
