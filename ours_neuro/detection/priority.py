"""Learn from a user's ratings which of the other rows they would exclude.

Extra trees and a logistic regression are trained on the rated rows, and their probabilities are
averaged. The regression is steadier with few ratings, and the trees find what is not monotonic.
That prediction is blended with the score, which decides while the ratings are few. It is used only
if cross-validation shows that it ranks the rated rows better than the score alone does.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.measuring import in_features
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.model.kinds import TableRows

# These values are judgements. Nothing is learnt from fewer ratings than the first two ask for.
MIN_RATINGS = 15  # in all
MIN_RATINGS_PER_DECISION = 3  # of each decision, to keep and to exclude
_MAX_FOLDS = 5  # of the cross-validation; every fold needs a rating of each decision
_N_TREES = 200  # enough for their mean to be stable
_LOGISTIC_C = 0.1  # a strong penalty, since there may be more features than ratings
# The score counts for as much as this many ratings of the rarer decision, since a few of those
# may all be alike.
_SCORE_WEIGHT = 4
# The most columns of a table that the classifiers see. It bounds their time.
_MAX_COLUMNS = 1000
# The AUC of a random ranking.
_CHANCE_AUC = 0.5


@dataclass(frozen=True)
class Priority:
    """The order in which the rows deserve a look.

    Attributes
    ----------
    values : ndarray of shape (n_rows,)
        From 0 to 1. The higher it is, the likelier the user is to exclude the row.
    learnt : bool
        Whether the ratings had a part in those values. If not, they are the ranks of the score.
    auc, auc_of_score : float or None
        How well the cross-validated prediction ranks the rated rows, and how well the score does.
        None if the ratings are too few.
    """

    values: np.ndarray
    learnt: bool
    auc: float | None
    auc_of_score: float | None


def row_features(model: Model, rows: RowResults, score: np.ndarray) -> np.ndarray:
    """Return what the classifiers see of each row, as ``(n_rows, n_predictors)`` without NaN.

    That is its score, its checks, distances and component scores, a table's cells, its design and
    its subgroup. All of these are in the saved results, so no image is read.
    """
    # Only the statistics that are some row's strongest in a check. The others serve the sentences.
    strongest = np.concatenate(list(rows.significance.strongest.values()))
    tested_keys = {str(key) for key in strongest}

    columns = [score]
    columns += [values for key, values in rows.statistics.values.items() if key in tested_keys]
    columns.extend(rows.significance.t_values.values())
    columns.extend(rows.medians.values())
    columns.extend(rows.scores.T)
    if not rows.are_new and isinstance(model.kind, TableRows):
        prepared_cells = in_features(model.embedding.coordinates, model.basis)
        columns.extend(prepared_cells.T[:_MAX_COLUMNS])
    columns.extend(rows.design.T)
    columns.append(rows.subgroups)
    return np.nan_to_num(np.column_stack(columns))


def learn_priority(
    features: np.ndarray, score: np.ndarray, rated: np.ndarray, excluded: np.ndarray
) -> Priority:
    """Return every row's priority, learnt from the ratings if they beat the score.

    ``features`` comes from ``row_features``. ``rated`` has the indices of the rated rows, and
    ``excluded`` is True for each of those that the user would leave out.
    """
    from scipy.stats import rankdata
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import StratifiedKFold

    n_rows = len(score)
    score_ranks = rankdata(score) / n_rows
    n_rarer = min(excluded.sum(), (~excluded).sum())
    if n_rarer < MIN_RATINGS_PER_DECISION or len(rated) < MIN_RATINGS:
        return Priority(score_ranks, learnt=False, auc=None, auc_of_score=None)

    # As ranks, the features share one scale, and a wild value has no leverage.
    feature_ranks = rankdata(features, axis=0) / len(features)

    def priorities(train: np.ndarray) -> np.ndarray:
        """Return every row's priority, learnt from the ratings with these indices."""
        probabilities = _exclusion_probabilities(feature_ranks, rated[train], excluded[train])
        learnt_ranks = rankdata(probabilities) / n_rows
        return np.average([learnt_ranks, score_ranks], axis=0, weights=[n_rarer, _SCORE_WEIGHT])

    held_out = np.empty(len(rated))
    folds = StratifiedKFold(min(_MAX_FOLDS, n_rarer), shuffle=True, random_state=0)
    for train, test in folds.split(rated, excluded):
        held_out[test] = priorities(train)[rated[test]]

    auc = float(roc_auc_score(excluded, held_out))
    auc_of_score = float(roc_auc_score(excluded, score[rated]))
    if auc <= max(auc_of_score, _CHANCE_AUC):
        return Priority(score_ranks, learnt=False, auc=auc, auc_of_score=auc_of_score)

    all_ratings = np.arange(len(rated))
    return Priority(priorities(all_ratings), learnt=True, auc=auc, auc_of_score=auc_of_score)


def _exclusion_probabilities(
    features: np.ndarray, training_rows: np.ndarray, excluded: np.ndarray
) -> np.ndarray:
    """Train both classifiers on some rows, and return their mean probability for every row."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import LogisticRegression

    classifiers = [
        ExtraTreesClassifier(_N_TREES, min_samples_leaf=2, random_state=0),
        LogisticRegression(C=_LOGISTIC_C, max_iter=1000),
    ]
    probabilities = []
    for classifier in classifiers:
        classifier.fit(features[training_rows], excluded)
        probabilities.append(classifier.predict_proba(features)[:, 1])
    return np.mean(probabilities, axis=0)
