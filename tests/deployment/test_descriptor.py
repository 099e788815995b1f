import subprocess
import sys
from pathlib import Path

DOCKER = Path(__file__).resolve().parents[2] / "docker"


def test_the_descriptor_follows_the_parser_and_is_valid():
    made = subprocess.check_output([sys.executable, DOCKER / "make_descriptor.py"], text=True)
    assert made == (DOCKER / "boutiques.json").read_text()
    bosh = Path(sys.executable).with_name("bosh")
    assert b"OK" in subprocess.check_output([bosh, "validate", DOCKER / "boutiques.json"])
