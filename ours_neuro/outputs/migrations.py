"""Bring a model file of an earlier format, a step at a time, up to what ``model_file.py`` reads.

Only the files' own keys appear here, so no change to the code's names can break a migration.
"""

import json
from typing import Any

import numpy as np

from ours_neuro.inputs.archive import Arrays, Record

_DISTANCES = ("sd", "md", "od")
_FORMAT_1_CHECKS = (
    *("blank", "coverage", "duplicate", "od", "md", "batch", "correlation", "spread", "focal"),
    *("roughness", "grain", "slice", "mirror", "detail", "shift", "residual", "dvars", "leverage"),
)


def from_format_2(record: Record) -> Record:
    """Its subgroups were all sites or else all batches, and a row had one diagnosis."""
    model = record["model"]
    if subgroups := model["subgroups"]:
        shares = subgroups["counts"] / subgroups["counts"].sum()
        are_sites = len(shares) > 1 and (shares[0] < 0.75 or shares[1] > 0.22)
        subgroups["standings"] = np.where(are_sites | (np.arange(len(shares)) == 0), 1.8, 0.0)
        subgroups["failures"] = [None] * len(shares)
        model["check_keys"].append("standing")
    for rows in (record[key] for key in ("rows", "new_rows") if key in record):
        if subgroups:
            rows["statistics"]["values"]["standing"] = subgroups["standings"][rows["subgroups"] - 1]
        rows["diagnoses"] = [[each[0], [_diagnosis(rows, *each)]] for each in rows["diagnoses"]]
    if quality := record.get("columns", {}).get("quality"):
        quality["softens"] = True
    return record


def _diagnosis(rows: Record, row: int, cause: str, check: str, sentence: str) -> Record:
    other = None
    if "{other}" in sentence:
        key = str(rows["significance"]["strongest"][check][row])
        other = int(rows["statistics"]["locations"][key][row])
    return {"cause": cause, "sentence": sentence, "other": other, "check": check}


def from_format_1(arrays: Arrays) -> Record:
    """Format 1 was a tree of release 0.1.0's class and field names."""
    old = _plain(json.loads(arrays["manifest"].tobytes()), arrays)
    if old["class"] != "Results":
        raise ValueError(f"it holds a {old['class']}")
    model, sketches = old["model"], old["model"]["survey"]["fingerprints"]
    observations = _observations(old["ids"], old["sources"])
    record = old | {
        "kind": _kind(old),
        "terms": model["terms"],
        "table": old["values"],
        "cohort": observations,
        "rows": _rows(model["findings"], sketches),
        "model": model
        | {
            "check_keys": list(_FORMAT_1_CHECKS),
            "preprocessing": model["preparation"],
            "embedding": model["embedding"] | {"row_weights": model["embedding"]["recipe"]},
            "support": model["trains"],
            "reference_rows": model["members"],
            "subgroups": None,
            "eligible": np.ones(len(model["trains"]), bool),
            # Its fields all lay about 0.
            "field_moments": {
                k: np.pad(m, ((1, 0), (0, 0))) for k, m in model["field_moments"].items()
            },
            "published": _published(model["findings"]["published"]),
        },
    }
    if new := record.pop("new"):
        record["cohort"] = _observations(old["cohort_ids"], [""] * len(old["cohort_ids"]))
        record["new"] = observations
        record["new_rows"] = _rows(new, np.zeros((len(old["ids"]), 0), np.float32))
    if layout := record.pop("layout"):
        space = layout["space"]
        more = {"type": space["class"].removesuffix("Space").lower(), "affine": space.get("rows")}
        record["layout"] = layout | {"space": space | more, "clears_background": False}
    record["columns"] = {"names": old["columns"], "skew": old["skew"]}
    return record


def _plain(value: Any, arrays: Arrays) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": content}:
            return _plain({"dict": content}, arrays) | {"class": name}
        case {"dict": content}:
            return {key: _plain(each, arrays) for key, each in content.items()}
        case {"tuple": items} | [*items]:
            return [_plain(each, arrays) for each in items]
        case {"path": text}:
            return text
    return value


def _observations(ids: list[str], sources: list[str]) -> Record:
    """Positions count from 0 in one file, though ``--exclude`` may have taken some out."""
    numbers = [int(id_) for id_ in ids if id_.isdecimal() and str(int(id_)) == id_]
    counts = len(numbers) == len(ids) and numbers == sorted(numbers) and numbers[0] == 0
    return {"ids": ids, "sources": sources, "numbered": counts and len(set(sources)) == 1}


def _kind(old: Record) -> str:
    features = old["model"]["features"]
    if old["kind"] == "volumes":
        return "frames"
    if not features["shared_units"]:
        return "table"
    if features["sparse"]:
        return "sparse"
    return "volume" if "roughness" in old["model"]["findings"]["statistics"] else "surface"


def _rows(findings: Record, sketches: np.ndarray) -> Record:
    evidence, locations = findings["evidence"], findings["peaks"] | {"duplicate": findings["twins"]}
    ones, statistics = np.ones(len(findings["scores"]), int), findings["statistics"]
    blank = np.flatnonzero(statistics.get("blank", 0 * ones))
    return findings | {
        "gains": ones.astype(float),
        "subgroups": ones,
        "diagnoses": [[int(row), "blank", "blank", ""] for row in blank],  # no other was tested
        "statistics": {
            "values": findings["statistics"],
            "locations": locations,
            "fingerprints": sketches,
        },
        "significance": evidence | {"p": evidence["p_values"], "t": evidence["t_values"]},
        "distances": {name: findings["distances"][f"{name}_quantiles"] for name in _DISTANCES},
    }


def _published(numbers: Record) -> Record:
    return {
        "quantiles": {name: numbers[f"{name}_quantiles"] for name in _DISTANCES},
        "in_sample_od": numbers["od"],
        "thresholds": dict(zip(_DISTANCES, numbers["thresholds"].tolist(), strict=True)),
        "exceedances": {name: numbers[f"{name}_exceedance"] for name in _DISTANCES},
    }
