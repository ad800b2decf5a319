"""The command line, on ranks whose decompositions give other signs, as two kinds of processor may."""

import os
import sys

import torch

from tpc_lightning.cli.main import main

qr = torch.linalg.qr
if os.environ.get("LOCAL_RANK", "0") != "0":
    torch.linalg.qr = lambda *args: torch.return_types.linalg_qr([-factor for factor in qr(*args)])
sys.exit(main())
