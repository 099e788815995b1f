import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

DOCKER = Path(__file__).resolve().parents[2] / "docker"


def test_the_descriptor_follows_the_parser_and_is_valid():
    made = subprocess.check_output([sys.executable, DOCKER / "make_descriptor.py"], text=True)
    assert made == (DOCKER / "boutiques.json").read_text()
    bosh = Path(sys.executable).with_name("bosh")
    assert b"OK" in subprocess.check_output([bosh, "validate", DOCKER / "boutiques.json"])


def test_the_image_pins_an_allowed_version_of_every_dependency():
    """The Dockerfile's `pip check` covers what these depend on in turn."""
    lines = (DOCKER / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((DOCKER.parent / "pyproject.toml").read_text())["project"]
    for dependency in map(Requirement, project["dependencies"]):
        assert pins[canonicalize_name(dependency.name)] in dependency.specifier
