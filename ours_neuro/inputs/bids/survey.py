"""Choose every quantity of a derivatives tree that is worth an analysis, for ``--suffix all``.

A pipeline writes most quantities in several forms: in native and standard spaces, at several
resolutions, and smoothed or not. People can be compared only in a standard space, and one form of
each quantity is enough. The choice is told to the user, who can overrule it with the filters.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ours_neuro.errors import listed
from ours_neuro.inputs.bids.tree import CONNECTOME_SUFFIXES, BidsFile, Filters
from ours_neuro.inputs.formats import is_image_name

# The value of --suffix that asks for this.
ALL = "all"

# These quantities are in a standard space only if their names say so.
_NATIVE_BY_DEFAULT = ("T1w", "T2w", "probseg", "thickness", "boldref", "dwiref", "aslref")
# These are too, unless no name in the tree has a space.
_SIGNALS = ("bold", "boldmap", "dwimap", "cbf")
# These are taken to be comparable even if their names have no space.
_RESULTS = ("statmap", *CONNECTOME_SUFFIXES)

# The spaces that are a person's own.
_NATIVE_SPACES = (
    *("T1w", "T2w", "anat", "ACPC", "fsnative", "individual", "scanner", "orig", "native"),
    *("func", "boldref", "sbref", "run", "session", "subject", "asl", "aslref", "dwi"),
)
# The default spaces of the NiPreps pipelines, the most usual first.
_USUAL_SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
# The resolutions that show enough at the least cost, the best first.
_USUAL_RESOLUTIONS = ("2", "02", None)
# The entities in which the forms of one quantity differ.
_FORM_ENTITIES = ("space", "res", "den", "desc", "variant", "seg", "atlas", "extension")
# A run with such a desc has lost its mean, and so has no tSNR.
_WITHOUT_MEAN = re.compile("denoised|interpolated|residual", re.I)

# The value of each of the `_FORM_ENTITIES`, or None where a name lacks it.
_Form = tuple[str | None, ...]


@dataclass(frozen=True)
class Survey:
    """The chosen files, and the sentences that tell what was chosen and what was left."""

    files: list[BidsFile]
    notes: list[str]


def survey(everything: Sequence[BidsFile], filters: Filters) -> Survey:
    """Return one form of each quantity, out of everything that `files_in` found.

    A filter does not rule out a file that lacks its entity, so ``--task`` keeps the anatomy.
    """
    filters = {key: values for key, values in filters.items() if key not in ("suffix", "datatype")}
    names_spaces = any("space" in file.entities for file in everything)

    by_quantity: dict[tuple[str, str], list[BidsFile]] = defaultdict(list)
    for file in everything:
        applicable = {key: values for key, values in filters.items() if key in file.entities}
        if _quantity_of(file) and file.passes(applicable):
            by_quantity[_quantity_of(file), file.entities.get("task", "")].append(file)

    chosen = []
    native = []
    quantities_by_choice = defaultdict(list)
    for (quantity, _), files in _with_one_kind_of_connectome(by_quantity).items():
        forms: dict[_Form, list[BidsFile]] = defaultdict(list)
        for file in files:
            if _is_comparable(file, quantity, names_spaces):
                forms[tuple(map(file.entities.get, _FORM_ENTITIES))].append(file)
        if not forms:
            native.append(quantity)
            continue

        most_people = max(map(_count_people, forms.values()))
        best = min(forms, key=lambda form: _rank(forms[form], filters, most_people))
        chosen += forms[best]
        if len(forms) > 1:
            quantities_by_choice[_describe_choice(best, list(forms))].append(quantity)
    return Survey(chosen, _notes(quantities_by_choice, native))


def _quantity_of(file: BidsFile) -> str:
    """Return the suffix by which a file is worth analysing, or "" if it is not."""
    entities = file.entities
    suffix = entities["suffix"]
    if suffix == "preproc" and "_T1w_" in file.path.name:  # as before fMRIPrep 1.2
        suffix = "T1w"

    is_readable = file.is_connectome or is_image_name(file.path)
    # The other tissues' maps are nearly the complement of the grey matter's.
    is_other_tissue = suffix == "probseg" and entities.get("label", entities.get("class")) != "GM"
    has_no_mean = suffix == "bold" and _WITHOUT_MEAN.search(entities.get("desc", ""))
    if not is_readable or is_other_tissue or has_no_mean:
        return ""
    return suffix if suffix in (*_NATIVE_BY_DEFAULT, *_SIGNALS, *_RESULTS) else ""


def _with_one_kind_of_connectome(
    by_quantity: dict[tuple[str, str], list[BidsFile]],
) -> dict[tuple[str, str], list[BidsFile]]:
    """Return the quantities with only the first of the suffixes that give the same connectomes."""
    present = {quantity for quantity, _ in by_quantity}
    spare = [suffix for suffix in CONNECTOME_SUFFIXES if suffix in present][1:]
    return {key: files for key, files in by_quantity.items() if key[0] not in spare}


def _is_comparable(file: BidsFile, quantity: str, names_spaces: bool) -> bool:
    """Return whether a file is in a space that people share."""
    if file.is_connectome:
        return True
    if "space" in file.entities:
        return file.entities["space"] not in _NATIVE_SPACES
    return quantity in _RESULTS or (quantity in _SIGNALS and not names_spaces)


def _count_people(files: list[BidsFile]) -> int:
    return len({file.entities["sub"] for file in files})


def _rank(files: list[BidsFile], filters: Filters, most_people: int) -> tuple:
    """Return the key by which the forms of a quantity are sorted, with the best first."""
    entities = files[0].entities
    n_people = _count_people(files)
    return (
        not files[0].passes({key: filters[key] for key in _FORM_ENTITIES if key in filters}),
        2 * n_people <= most_people,
        entities.get("desc", "preproc") != "preproc" or "variant" in entities,
        entities["extension"] not in (".nii", ".tsv"),
        entities["extension"] == ".pscalar.nii",
        _position(entities.get("space"), _USUAL_SPACES),
        -n_people,
        _position(entities.get("res"), _USUAL_RESOLUTIONS),
        files[0].path.name,
    )


def _position(value: str | None, preferred: Sequence[str | None]) -> int:
    return preferred.index(value) if value in preferred else len(preferred)


def _describe_choice(best: _Form, forms: list[_Form]) -> str:
    """Return a clause such as "res-2, and not res-1", on the entities in which the forms differ."""
    taken = []
    others = []
    for position, key in enumerate(_FORM_ENTITIES):
        values = {form[position] for form in forms} - {best[position], None}
        if best[position] and any(form[position] != best[position] for form in forms):
            taken.append(f"{key}-{best[position]}")
        others += [f"{key}-{value}" for value in sorted(map(str, values))]
    clause = " ".join(taken) or "the plain files"
    return (f"{clause}, and not {listed(others)}" if others else clause).replace("extension-", "")


def _notes(quantities_by_choice: dict[str, list[str]], native: list[str]) -> list[str]:
    """Return the sentences on each choice between forms, and on what has no standard form."""
    notes = [
        f"For {', '.join(dict.fromkeys(quantities))}, chose {choice}."
        for choice, quantities in quantities_by_choice.items()
    ]
    if notes:
        notes[-1] += " --space, --res, --desc or --bids-filter-file chooses otherwise."
    if native:
        notes.append(
            f"Left out {', '.join(dict.fromkeys(native))} where it is only in each person's own "
            "space, in which people cannot be compared."
        )
    return notes
