"""Convert a model file of an earlier format, a step at a time, to what `model_file.py` reads.

Only the keys of the files appear here, so no change to the code's names can break a migration.
For the same reason the constants are frozen copies, and are not imported.
"""

import json
from typing import Any

import numpy as np

from ours_neuro.inputs.archive import Arrays, Record

_DISTANCES = ("sd", "md", "od")
# Every check that the release of format 1 had. That format did not store the list.
_FORMAT_1_CHECKS = (
    "blank",
    "coverage",
    "duplicate",
    "od",
    "md",
    "batch",
    "correlation",
    "spread",
    "focal",
    "roughness",
    "grain",
    "slice",
    "mirror",
    "detail",
    "shift",
    "residual",
    "dvars",
    "leverage",
)
# In format 2, the smaller subgroups were batches if the largest held this share of the rows,
_FORMAT_2_MAJORITY = 0.75
# and the second largest held no more than this share.
_FORMAT_2_LARGEST_BATCH = 0.22
# The relative size at which format 3 counts a subgroup fully as a site.
_FULL_RELATIVE_SIZE = 1.8


def from_format_2(record: Record) -> Record:
    """Convert a record of format 2 to format 3, in place, and return it.

    Format 2 had no relative sizes of subgroups, and only one diagnosis for a row.
    """
    model = record["model"]
    subgroups = model["subgroups"]
    if subgroups:
        subgroups["standings"] = _relative_sizes(subgroups["counts"])
        subgroups["failures"] = [None] * len(subgroups["counts"])
        model["check_keys"].append("standing")

    for key in ("rows", "new_rows"):
        if key not in record:
            continue
        rows = record[key]
        if subgroups:
            rows["statistics"]["values"]["standing"] = subgroups["standings"][rows["subgroups"] - 1]
        rows["diagnoses"] = _convert_diagnoses(rows)

    quality = record.get("columns", {}).get("quality")
    if quality:
        quality["softens"] = True
    return record


def _relative_sizes(counts: np.ndarray) -> np.ndarray:
    """Return relative sizes that reproduce format 2's verdict on the subgroups.

    `counts` has the largest subgroup first. That one was always a site, and the others were either
    all sites or all batches.
    """
    shares = counts / counts.sum()
    all_are_sites = len(shares) > 1 and (
        shares[0] < _FORMAT_2_MAJORITY or shares[1] > _FORMAT_2_LARGEST_BATCH
    )
    is_largest = np.arange(len(shares)) == 0
    return np.where(all_are_sites | is_largest, _FULL_RELATIVE_SIZE, 0.0)


def _convert_diagnoses(rows: Record) -> list[list[Any]]:
    """Return format 2's diagnoses as pairs of a row and a list of diagnoses."""
    converted = []
    for row, cause, check, sentence in rows["diagnoses"]:
        other_row = None
        if "{other}" in sentence:
            statistic = str(rows["significance"]["strongest"][check][row])
            other_row = int(rows["statistics"]["locations"][statistic][row])
        diagnosis = {"cause": cause, "sentence": sentence, "other": other_row, "check": check}
        converted.append([row, [diagnosis]])
    return converted


def from_format_1(arrays: Arrays) -> Record:
    """Return the record of format 2 for the arrays of a file in format 1.

    Format 1 was a tree of the class and field names of release 0.1.0.
    """
    old = _decode(json.loads(arrays["manifest"].tobytes()), arrays)
    if old["class"] != "Results":
        raise ValueError(f"it holds a {old['class']}")

    model = old["model"]
    count_sketches = model["survey"]["fingerprints"]
    observations = _convert_observations(old["ids"], old["sources"])
    record = old | {
        "kind": _infer_kind(old),
        "terms": model["terms"],
        "table": old["values"],
        "cohort": observations,
        "rows": _convert_rows(model["findings"], count_sketches),
        "model": _convert_model(model),
    }

    # In a file from `apply`, the ids at the top are those of the new rows.
    new_findings = record.pop("new")
    if new_findings:
        cohort_ids = old["cohort_ids"]
        no_sketches = np.zeros((len(old["ids"]), 0), np.float32)
        record["cohort"] = _convert_observations(cohort_ids, sources=[""] * len(cohort_ids))
        record["new"] = observations
        record["new_rows"] = _convert_rows(new_findings, no_sketches)

    layout = record.pop("layout")
    if layout:
        record["layout"] = _convert_layout(layout)
    record["columns"] = {"names": old["columns"], "skew": old["skew"]}
    return record


def _decode(value: Any, arrays: Arrays) -> Any:
    """Return a value of format 1's manifest as dicts, lists, arrays and scalars.

    An object becomes a dict of its fields, with the name of its class under "class".
    """
    match value:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": content}:
            return _decode({"dict": content}, arrays) | {"class": name}
        case {"dict": content}:
            return {key: _decode(item, arrays) for key, item in content.items()}
        case {"tuple": items} | [*items]:
            return [_decode(item, arrays) for item in items]
        case {"path": text}:
            return text
    return value


def _convert_observations(ids: list[str], sources: list[str]) -> Record:
    """Return the record of these observations, inferring whether their ids are only positions.

    Positions ascend from 0 in one file, though `--exclude` may have taken some out.
    """
    positions = [int(id_) for id_ in ids if id_.isdecimal() and str(int(id_)) == id_]
    ascend_from_zero = (
        len(positions) == len(ids) and positions == sorted(positions) and positions[0] == 0
    )
    return {"ids": ids, "sources": sources, "numbered": ascend_from_zero and len(set(sources)) == 1}


def _infer_kind(old: Record) -> str:
    """Return the name of the kind of data in a file of format 1."""
    features = old["model"]["features"]
    if old["kind"] == "volumes":  # the command that judges the frames of a run
        return "frames"
    if not features["shared_units"]:
        return "table"
    if features["sparse"]:
        return "sparse"
    return "volume" if "roughness" in old["model"]["findings"]["statistics"] else "surface"


def _convert_model(model: Record) -> Record:
    """Return format 1's model with the keys of format 2 added."""
    # Format 1's feature maps all lay about 0, so it lacks the first row of their moments.
    map_moments = {
        name: np.pad(moments, ((1, 0), (0, 0))) for name, moments in model["field_moments"].items()
    }
    return model | {
        "check_keys": list(_FORMAT_1_CHECKS),
        "preprocessing": model["preparation"],
        "embedding": model["embedding"] | {"row_weights": model["embedding"]["recipe"]},
        "support": model["trains"],
        "reference_rows": model["members"],
        "subgroups": None,
        "eligible": np.ones(len(model["trains"]), bool),
        "field_moments": map_moments,
        "published": _convert_published(model["findings"]["published"]),
    }


def _convert_rows(findings: Record, count_sketches: np.ndarray) -> Record:
    """Return format 1's findings as the rows of format 2, all in one subgroup with a gain of 1."""
    n_rows = len(findings["scores"])
    evidence = findings["evidence"]
    statistics = findings["statistics"]
    locations = findings["peaks"] | {"duplicate": findings["twins"]}

    # Format 1 tested no causes, but a blank row needs no test.
    blank_rows = np.flatnonzero(statistics.get("blank", np.zeros(n_rows)))
    diagnoses = [[int(row), "blank", "blank", ""] for row in blank_rows]

    return findings | {
        "gains": np.ones(n_rows),
        "subgroups": np.ones(n_rows, int),
        "diagnoses": diagnoses,
        "statistics": {
            "values": statistics,
            "locations": locations,
            "fingerprints": count_sketches,
        },
        "significance": evidence | {"p": evidence["p_values"], "t": evidence["t_values"]},
        "distances": {name: findings["distances"][f"{name}_quantiles"] for name in _DISTANCES},
    }


def _convert_published(published: Record) -> Record:
    """Return the numbers of the published rule, grouped by distance as format 2 has them."""
    return {
        "quantiles": {name: published[f"{name}_quantiles"] for name in _DISTANCES},
        "in_sample_od": published["od"],
        "thresholds": dict(zip(_DISTANCES, published["thresholds"].tolist(), strict=True)),
        "exceedances": {name: published[f"{name}_exceedance"] for name in _DISTANCES},
    }


def _convert_layout(layout: Record) -> Record:
    """Return format 1's layout with the keys of format 2 added."""
    space = layout["space"]
    added_keys = {"type": space["class"].removesuffix("Space").lower(), "affine": space.get("rows")}
    return layout | {"space": space | added_keys, "clears_background": False}
