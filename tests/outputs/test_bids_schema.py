"""Every output against the BIDS schema. The validator skips what .bidsignore lists: nearly all."""

import json
import re

import pytest
from bidsschematools.schema import load_schema

from ours_neuro.cli.main import main
from tests.support import save_runs

SCHEMA = load_schema()
ENTITIES = {SCHEMA.objects.entities[name].name: name for name in SCHEMA.rules.entities}
# As docs/outputs.md lists them.
DRAFT_ENTITIES = {"contrast", "stat"}
OTHER_SUFFIXES = {
    "statmap",
    "boldmap",
    "timeseries",
    "outliers",
    "report",
    "reproducibility",
    "inputs",
    "missing",
    "study",
}
STANDARD_SPACES = SCHEMA.objects.enums._StandardTemplateCoordSys.enum


def required_fields(entities, suffix, extension):
    """By the schema's rules for derivatives, whose selectors are few enough to spell out."""
    is_mask = suffix in ("dseg", "probseg", "mask")
    holds = {
        'dataset.dataset_description.DatasetType == "derivative"': True,
        'intersects([modality], ["mri", "pet"])': True,
        r'match(extension, "^\.nii(\.gz)?$")': extension in (".nii", ".nii.gz"),
        'suffix == "mask"': suffix == "mask",
        'intersects([suffix], ["dseg", "probseg", "mask"])': is_mask,
        '!intersects([suffix], ["dseg", "probseg", "mask"])': not is_mask,
        "!intersects(schema.objects.enums._StandardTemplateCoordSys.enum, [entities.space])": (
            entities.get("space") not in STANDARD_SPACES
        ),
    } | {f'"{key}" in entities': key in entities for key in ENTITIES}
    return {
        field
        for rule in SCHEMA.rules.sidecars.derivatives.common_derivatives.values()
        if all(holds[selector] for selector in rule.selectors)
        for field, level in rule.fields.items()
        if (level if isinstance(level, str) else level["level"]) == "required"
    }


def problems_of(path, root):
    stem, _, extension = path.name.partition(".")
    *pairs, suffix = stem.split("_")
    entities = dict(pair.split("-") for pair in pairs)
    if len(entities) < len(pairs) or set(entities) - set(ENTITIES) - DRAFT_ENTITIES:
        yield "entities"
    known = [key for key in entities if key in ENTITIES]
    if known != [key for key in ENTITIES if key in entities]:
        yield "order"
    for key in known:
        form = SCHEMA.objects.formats[SCHEMA.objects.entities[ENTITIES[key]].format]
        if not re.fullmatch(form.pattern, entities[key]):
            yield f"value of {key}"
    if suffix not in {*SCHEMA.objects.suffixes, *OTHER_SUFFIXES}:
        yield "suffix"
    if "sub" in entities:
        *folders, datatype = path.parent.relative_to(root).parts
        expected = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
        if folders != expected or datatype not in SCHEMA.objects.datatypes:
            yield "folder"
    if extension == "nii.gz":
        sidecar = json.loads(path.with_name(f"{stem}.json").read_text())
        yield from required_fields(entities, suffix, f".{extension}") - set(sidecar)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("schema")
    save_runs(root / "in", 8, "task-x_run-01_proc-a_space-T1w_res-2")
    words = [root / "in", root / "out", "group", "--n-splits", 10, "--maps", "all", "--no-report"]
    assert main([*words, "--nprocs", 1]) == 0
    return root / "out"


def test_names_folders_and_sidecars_follow_the_schema(out):
    files = [path for path in out.glob("*/**/[!.]*.*") if path.suffix != ".npz"]
    assert len(files) > 100
    assert not {path.name: found for path in files if (found := [*problems_of(path, out)])}
    description = json.loads((out / "dataset_description.json").read_text())
    for rule in SCHEMA.rules.json.dataset.values():
        assert {name for name, level in rule.fields.items() if level == "required"} <= {
            *description
        }


def test_the_check_sees_what_is_wrong(tmp_path):
    (folder := tmp_path / "sub-1/other").mkdir(parents=True)
    (folder / "sub-1_res-2_space-x_run-a_what-b_map.json").write_text("{}")
    assert set(problems_of(folder / "sub-1_res-2_space-x_run-a_what-b_map.nii.gz", tmp_path)) == {
        *("entities", "order", "value of run", "suffix", "folder"),
        *("SkullStripped", "Resolution", "SpatialReference"),
    }
