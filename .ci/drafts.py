"""Runs the reference check of `init` on public cohorts, with their zeros read as zeros.

pandas reads a 0 in a SAS transport file as 5.4e-79, so that check would find no events in one.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "shared"))
import drafts

as_read = drafts.table
drafts.table = lambda file: as_read(file).round(12) if file.suffix == ".xpt" else as_read(file)
sys.exit(drafts.main(drafts.COHORTS))
