"""What the command says of each real cohort of maps, untouched: python real_cohorts.py [OUT]"""

import sys
import tempfile
from pathlib import Path

from planting import DATA, REAL

from ours_neuro.cli.main import main

COHORTS = REAL | {
    "woo2014": "woo2014/*.gz",
    "faces": "faces/*.gz",
    "pain21_beta": "pain21/*_beta.nii.gz",
    "pain21_z": "pain21/*_z.nii.gz",
}

if __name__ == "__main__":
    sys.stderr = sys.stdout
    with tempfile.TemporaryDirectory() as folder:
        out = Path(sys.argv[1] if sys.argv[1:] else folder)
        for name, pattern in COHORTS.items():
            print(f"\n{name}")
            main(["images", DATA / pattern, "-o", out / name])
        print("\nsudmex")
        main(["table", DATA / "sudmex/caudate_thickness.csv", "-o", out / "sudmex"])
