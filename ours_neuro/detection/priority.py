"""Learn from a user's ratings which of the other rows they would exclude."""

from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.measuring import in_features
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.model.kinds import TableRows

FEWEST_OF_EACH, FEWEST_RATINGS = 3, 15
_FOLDS, _TREES, _SHRINKAGE = 5, 200, 0.1
_SCORE_WEIGHT = 4  # in ratings of the rarer decision, since a few of those may all be alike
_MOST_COLUMNS = 1000


@dataclass(frozen=True)
class Priority:
    values: np.ndarray  # from 0 to 1, for every row
    learnt: bool  # False if they are the ranks of the score
    auc: float | None  # cross-validated; None if the ratings are too few
    auc_of_score: float | None


def row_features(model: Model, rows: RowResults, score: np.ndarray) -> np.ndarray:
    """All that is saved of each row: its checks, distances and scores, and a table's cells."""
    tested = set(map(str, np.concatenate(list(rows.significance.strongest.values()))))
    parts = [score, *(each for key, each in rows.statistics.values.items() if key in tested)]
    parts += [*rows.significance.t_values.values(), *rows.medians.values(), *rows.scores.T]
    if not rows.are_new and isinstance(model.kind, TableRows):
        parts += list(in_features(model.embedding.coordinates, model.basis).T[:_MOST_COLUMNS])
    features = np.column_stack([*parts, *rows.design.T, rows.subgroups])
    return np.nan_to_num(features)


def learn_priority(
    features: np.ndarray, score: np.ndarray, rated: np.ndarray, excluded: np.ndarray
) -> Priority:
    """``rated`` are rows, and ``excluded`` says which of those the user would leave out."""
    from scipy.stats import rankdata
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import StratifiedKFold

    ranks, fewest = rankdata(score) / len(score), min(excluded.sum(), (~excluded).sum())
    if fewest < FEWEST_OF_EACH or len(rated) < FEWEST_RATINGS:
        return Priority(ranks, False, None, None)

    features = rankdata(features, axis=0) / len(features)

    def predicted(train: np.ndarray) -> np.ndarray:
        """The line is steadier with few ratings, and the trees find what is not monotonic."""
        trees = ExtraTreesClassifier(_TREES, min_samples_leaf=2, random_state=0)
        learners = trees, LogisticRegression(C=_SHRINKAGE, max_iter=1000)
        fits = (each.fit(features[rated[train]], excluded[train]) for each in learners)
        learnt = rankdata(np.mean([each.predict_proba(features)[:, 1] for each in fits], axis=0))
        return np.average([learnt / len(score), ranks], axis=0, weights=[fewest, _SCORE_WEIGHT])

    held_out = np.empty(len(rated))
    folds = StratifiedKFold(min(_FOLDS, fewest), shuffle=True, random_state=0)
    for train, test in folds.split(rated, excluded):
        held_out[test] = predicted(train)[rated[test]]
    auc, auc_of_score = (float(roc_auc_score(excluded, e)) for e in (held_out, score[rated]))
    if auc <= max(auc_of_score, 0.5):
        return Priority(ranks, False, auc, auc_of_score)
    return Priority(predicted(np.arange(len(rated))), True, auc, auc_of_score)
