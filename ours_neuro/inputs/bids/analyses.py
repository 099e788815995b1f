"""Sort BIDS files into analyses of one quantity each, and give every analysis a distinct name.

Files belong to one analysis if they differ only in the entities that mark repeated scans, such as
sub, ses and run. An analysis's name must differ from that of any other analysis of the same
dataset, even one that another command makes with other filters, or their results would replace
each other.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ours_neuro.inputs.bids.names import REPEAT_ENTITIES, build_name
from ours_neuro.inputs.bids.tree import BidsFile

# These entities are always in an analysis's name. Any other one is, if it tells analyses apart.
_ALWAYS_NAMED = ("task", "echo", "hemi", "space", "label", "class", "node", "contrast", "stat")

# These say how and where a file is stored, and nothing about the quantity in it.
_STORAGE_ENTITIES = ("extension", "datatype")

# The suffixes of files that only accompany the data, and are seldom analysed themselves.
_AUXILIARY_SUFFIXES = ("mask", "boldref", "dwiref", "aslref", "dseg", "roi", "xfm")

# The entities that a file lacks if it joins all the runs of a visit.
_RUN_ENTITIES = frozenset({"run", "dir"})

# The (key, value) pairs that the files of a group share.
_SharedEntities = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Analysis:
    """A set of files that hold one quantity, and are analysed as one cohort.

    Attributes
    ----------
    entities
        The entities in the names of its outputs.
    files
        The files of the cohort.
    """

    entities: dict[str, str]
    files: list[BidsFile]

    @property
    def name(self) -> str:
        """The prefix of its outputs without the last underscore. It may be empty."""
        return build_name(self.entities, "").removesuffix("_")


def by_analysis(files: Sequence[BidsFile], everything: Sequence[BidsFile]) -> list[Analysis]:
    """Return the analyses that the files make, sorted by their entities.

    ``everything`` also holds the files that the filters did not choose. Other filters could choose
    those, so the names are kept apart from the names that their analyses would get.
    """
    namesakes = _group_by(everything, _ALWAYS_NAMED)
    quantity_keys = sorted(_entity_keys(files) - {*REPEAT_ENTITIES, *_STORAGE_ENTITIES})
    analyses = []
    for same_quantity in _group_by(files, quantity_keys).values():
        for members in _split_by_acquisition(same_quantity):
            basic_name = _entity_pairs(members[0], _ALWAYS_NAMED)
            distinguishing = _distinguishing_entities(members, namesakes[basic_name])
            analyses.append(Analysis(dict(basic_name) | distinguishing, members))
    return sorted(analyses, key=lambda analysis: list(analysis.entities.items()))


def joined_runs(files: Sequence[BidsFile]) -> set[Path]:
    """Return the files that join all the runs of a visit, and lie beside those runs' files.

    XCP-D writes such a file, and names it as the runs but without their run and dir entities.
    """
    visit_keys = sorted(_entity_keys(files) - _RUN_ENTITIES)
    n_runs_beside: dict[Path, int] = {}
    for visit in _group_by(files, visit_keys).values():
        unnumbered = [file.path for file in visit if _RUN_ENTITIES.isdisjoint(file.entities)]
        for path in unnumbered:
            n_runs_beside[path] = len(visit) - len(unnumbered)

    # Beside one numbered run, a file without a number may just be the first run. So some visit
    # must have several numbered runs before any file is taken for a joined one.
    if max(n_runs_beside.values(), default=0) <= 1:
        return set()
    return {path for path, n_runs in n_runs_beside.items() if n_runs}


def _entity_keys(files: Iterable[BidsFile]) -> set[str]:
    """Return the keys of the entities that any of the files has."""
    keys: set[str] = set()
    for file in files:
        keys.update(file.entities)
    return keys


def _entity_values(files: Iterable[BidsFile], key: str) -> set[str]:
    """Return the values that an entity has among the files, with "" for a file that lacks it."""
    return {file.entities.get(key, "") for file in files}


def _entity_pairs(file: BidsFile, keys: Sequence[str]) -> _SharedEntities:
    return tuple((key, file.entities[key]) for key in keys if key in file.entities)


def _group_by(
    files: Iterable[BidsFile], keys: Sequence[str]
) -> defaultdict[_SharedEntities, list[BidsFile]]:
    """Return the groups of files that agree in these entities, by the entities that they share."""
    groups = defaultdict(list)
    for file in files:
        groups[_entity_pairs(file, keys)].append(file)
    return groups


def _split_by_acquisition(files: list[BidsFile]) -> list[list[BidsFile]]:
    """Return a group for each value of acq, or one group if the acquisitions can be pooled.

    If most visits have several acquisitions, those are different measurements. Otherwise acq only
    marks a site or a scanner.
    """
    visits = _group_by(files, ("sub", "ses")).values()
    n_with_several = sum(len(_entity_values(visit, "acq")) > 1 for visit in visits)
    if 2 * n_with_several > len(visits):
        return list(_group_by(files, ["acq"]).values())
    return [files]


def _distinguishing_entities(members: list[BidsFile], namesakes: list[BidsFile]) -> dict[str, str]:
    """Return the further entities that an analysis's name needs to be unlike any other.

    ``members`` are the files of the analysis. ``namesakes`` are all the dataset's files that agree
    with them in the entities that are always named. If the suffix has to be named, it is appended
    to desc.
    """
    entities = members[0].entities
    suffix = entities["suffix"]
    by_parcel = _is_by_parcel(members[0])

    if suffix not in _AUXILIARY_SUFFIXES:
        namesakes = [
            file for file in namesakes if file.entities["suffix"] not in _AUXILIARY_SUFFIXES
        ]
    # Values by parcel always have their atlas in the name, which sets them apart from maps.
    namesakes = [file for file in namesakes if _is_by_parcel(file) == by_parcel]
    distinguishing: dict[str, str] = {}
    if by_parcel:
        distinguishing = {key: entities[key] for key in ("atlas", "seg") if key in entities}

    same_suffix = [file for file in namesakes if file.entities["suffix"] == suffix]
    for key in entities.keys() - {*_ALWAYS_NAMED, *_STORAGE_ENTITIES, "sub", "suffix"}:
        values = _entity_values(members, key)
        if _entity_values(same_suffix, key) - values:
            distinguishing[key] = "+".join(sorted(values - {""}))

    if _entity_values(namesakes, "suffix") - {suffix}:
        distinguishing["desc"] = distinguishing.get("desc", "") + suffix
    return dict(sorted(distinguishing.items()))


def _is_by_parcel(file: BidsFile) -> bool:
    return file.is_connectome or file.entities["extension"] == ".pscalar.nii"
