"""The commands, each with its line in the help. The file of the same name runs it."""

COMMANDS = {
    "fit": "Memorize sequences, and track their recall.",
    "validate": "Recall the stored sequences, and any validation set, from a checkpoint.",
    "test": "Recall unseen sequences from a checkpoint.",
    "predict": "Write a checkpoint's recalls to files.",
    "recall": "Replay a checkpoint from a cue in a file.",
    "trace": "Show how much each frame of a file surprises a checkpoint.",
    "decode": "Read behaviour from a checkpoint's hidden states, beside two controls.",
    "plan": "Find the moves between two frames of a walk, in a checkpoint's map.",
    "compare": "Run each kind of memory on the same sequences.",
    "sweep": "Run the fits of a W&B sweep file, on several workers.",
    "report": "Write one page that compares runs or sweeps.",
    "reproduce": "Run the experiments of the first paper on tPC, and of later ones.",
    "list": "List the shipped configs.",
}
