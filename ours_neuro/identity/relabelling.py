"""Find the relabellings that are far more likely than the labels as they stand.

That a scan's best match is someone else is no evidence: it holds for many rightly labelled scans.
So each suspicion is put as a definite hypothesis, and tested against the labels. There are four:

- One wrong label: a scan belongs to another person of the cohort.
- A swap: two people have each been given a scan of the other. It may be one's only scan.
- One person under two ids: all the scans of two ids match as one person's do.
- An outsider: a scan matches neither its own person nor anybody else.

The evidence for a hypothesis is a log likelihood ratio, from ``Evidence``. A large cohort offers
many relabellings, and some will fit by chance. So the ratio must exceed five times the number of
possible relabellings of that type. The excess over that threshold is its *margin*.

A wrong label lowers the similarity within its person. Where few people have several scans, that
spoils the very evidence by which it would be found. So the evidence is learnt again from the
labels that fit best, and the hypotheses are tested by that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.identity.similarity import Evidence, Similarity

# These thresholds are all judgements. benchmarks/people.py measures their hits and false alarms.

# A relabelling must be this many times as likely as the labels, for each one of its type.
_REQUIRED_ODDS = 5
# A stranger is worth considering from this many spreads above the usual similarity of strangers.
_CANDIDATE_SPREADS = 2
# A scan does not match its own person below this many spreads above that same usual similarity.
_UNMATCHED_SPREADS = 3
# A scan stays with its label while it is at least this share as similar to its own person as to
# the stranger. Both similarities are counted from the usual one of strangers.
_KEEPS_LABEL_SHARE = 0.5
# To pass for one person's, a similarity may lie this many spreads below their usual one,
_SAME_PERSON_SPREADS = 2
# and must be this share of the way from the usual one of strangers to that of one person.
_SAME_PERSON_SHARE = 0.6
# Every pair of scans across two ids shows the same two people, so the pairs are far from
# independent. Their number counts only to this power.
_PAIRS_EXPONENT = 1 / 4

_EITHER_MAY_BE_WRONG = "; which of them is wrongly labelled cannot be told"


@dataclass(frozen=True)
class Relabelling:
    """One hypothesis about wrong labels.

    Attributes
    ----------
    log_ratio : float
        The log of how much likelier the similarities are under it than under the labels.
    n_possible : float
        How many relabellings of its type the cohort allows.
    claims : dict of Diagnosis
        By row, what it says of each scan that it accuses.
    moves : dict of int
        By row, the number of the person to whom it gives that scan. Only a swap or one wrong label
        moves scans.
    matches_nobody : bool
        Whether it claims an outsider. A ruined scan matches nobody too, so such a claim must
        wait for the other checks.
    """

    log_ratio: float
    n_possible: float
    claims: dict[int, Diagnosis]
    moves: dict[int, int] = field(default_factory=dict)
    matches_nobody: bool = False

    @property
    def margin(self) -> float:
        """Return ``log_ratio`` less the threshold for its type. It is accepted only above 0."""
        return self.log_ratio - float(np.log(_REQUIRED_ODDS * self.n_possible))


@dataclass(frozen=True)
class RelabellingSearch:
    """The search for wrong labels in one cohort.

    Attributes
    ----------
    similarity : Similarity
        How alike the scans are.
    evidence : Evidence
        What a similarity says about whether two scans are one person's.
    labels : sequence of str
        The id of each row's person, for the sentences.
    """

    similarity: Similarity
    evidence: Evidence
    labels: Sequence[str]

    def relabellings(self) -> list[Relabelling]:
        """Return the accepted relabellings: the likeliest first, and any outsiders last."""
        candidates = [*self._candidates(), *self._outsiders()]
        return _compatible([candidate for candidate in candidates if candidate.margin > 0])

    def best_fitting_people(self) -> np.ndarray:
        """Return each row's person ``(n_rows,)`` after the moves that fit better than the labels.

        These moves need pass no threshold, since they accuse nobody. But most labels are taken to
        be right, so the moves stop before they touch half of the people with several scans.
        Otherwise whatever pairs scans up, such as the day of scanning, would pass for a person.
        """
        similarity = self.similarity
        repeated = {person for person, rows in similarity.rows_of_person.items() if len(rows) > 1}
        people = similarity.people.copy()
        touched: set[int] = set()

        improvements = [candidate for candidate in self._candidates() if candidate.log_ratio > 0]
        for relabelling in _compatible(improvements):
            touched.update(relabelling.moves.values(), people[list(relabelling.moves)])
            if 2 * len(touched & repeated) >= len(repeated):
                break
            for row, person in relabelling.moves.items():
                people[row] = person
        return people

    def _candidates(self) -> Iterator[Relabelling]:
        """Yield the relabellings that the scans' closest strangers suggest, whatever the margin."""
        strangers = self.similarity.strangers
        between = self.evidence.between
        is_candidate = strangers.similarities > between.centre + _CANDIDATE_SPREADS * between.spread

        pairs_of_people = set()
        for row, rank in np.argwhere(is_candidate).tolist():
            stranger = int(strangers.rows[row, rank])
            to_stranger = strangers.similarities[row, rank]
            if self._fits_better_elsewhere(row, to_stranger):
                yield from self._swaps(row, stranger)
                yield from self._wrong_label(row, stranger)
            elif self._passes_for_one_person(to_stranger):
                yield from self._swaps_of_only_scan(row, stranger)
                # The scan matches both its own id and another, so the two may be one person.
                pairs_of_people.add(tuple(sorted(self.similarity.people[[row, stranger]])))

        for first, second in sorted(pairs_of_people):
            yield from self._one_person(first, second)

    # The tests that the hypotheses share

    def _fits_better_elsewhere(self, row: int, to_stranger: float) -> bool:
        """Return whether a row's similarity to its own person is far below that to a stranger.

        It is False for a person's only scan, whose similarity to its own person is NaN.
        """
        baseline = self.evidence.between.centre
        to_own_person = self.similarity.same_person.similarities[row]
        return bool(to_own_person - baseline < _KEEPS_LABEL_SHARE * (to_stranger - baseline))

    def _passes_for_one_person(self, similarity: float) -> bool:
        """Return whether a similarity is as high as those between one person's scans.

        Relatives are alike too, as are scans that share an artefact, but less so.
        """
        within = self.evidence.within
        baseline = self.evidence.between.centre
        lower_end = within.centre - _SAME_PERSON_SPREADS * within.spread
        most_of_the_way = baseline + _SAME_PERSON_SHARE * (within.centre - baseline)
        return similarity > max(lower_end, most_of_the_way)

    def _evidence_for_moving(self, row: int, to_stranger: float) -> float:
        """Return the log likelihood ratio for moving a row from its person to a stranger's."""
        to_own_person = self.similarity.same_person.similarities[row]
        for_stranger = self.evidence.log_likelihood_ratio(to_stranger)
        for_own_person = self.evidence.log_likelihood_ratio(to_own_person)
        return for_stranger - for_own_person

    def _claim(self, row: int, match: int, ending: str) -> Diagnosis:
        """Return the diagnosis that a row matches the row ``match``, and not its own person."""
        match_r = self.similarity.correlation(row, match)
        own_person_r = self.similarity.correlation(row, self.similarity.same_person.rows[row])
        sentence = (
            f"it matches {{other}} (r = {match_r:.2f}), not the other scans of {self.labels[row]} "
            f"({own_person_r:.2f}){ending}"
        )
        return Diagnosis("mislabelled", sentence, {"r": match_r, "own": own_person_r}, other=match)

    def _exchange(self, row: int, partner: int) -> dict[int, int]:
        """Return the moves that give each of two scans to the other's person."""
        people = self.similarity.people
        return {row: people[partner], partner: people[row]}

    def _both_ids(self, row: int, other: int) -> str:
        return " and ".join(sorted([self.labels[row], self.labels[other]]))

    # The four hypotheses

    def _wrong_label(self, row: int, stranger: int) -> Iterator[Relabelling]:
        """Yield the hypothesis that a row is a scan of the stranger's person, if it is viable."""
        similarity = self.similarity
        to_stranger = similarity.best_match(row, np.array([stranger])).similarity
        if not self._passes_for_one_person(to_stranger):
            return
        if len(similarity.other_scans(row)) == 1 and not len(similarity.other_scans(stranger)):
            return  # a swap of the other two scans fits as well, so `_swaps_of_only_scan` names all

        if self._fits_better_elsewhere(stranger, to_stranger):
            # The two match each other, and neither matches its own person.
            claims = {
                row: self._claim(row, stranger, _EITHER_MAY_BE_WRONG),
                stranger: self._claim(stranger, row, _EITHER_MAY_BE_WRONG),
            }
        else:
            ending = f", so it is probably of {self.labels[stranger]}"
            claims = {row: self._claim(row, stranger, ending)}

        evidence = self._evidence_for_moving(row, to_stranger)
        n_possible = len(similarity.people) * len(similarity.rows_of_person)  # any scan to anyone
        yield Relabelling(evidence, n_possible, claims, moves={row: similarity.people[stranger]})

    def _swaps(self, row: int, stranger: int) -> Iterator[Relabelling]:
        """Yield the hypotheses that a row was swapped with a scan of the stranger's person.

        Say that ``row`` is labelled A, and matches ``stranger``, which is labelled B. Its partner
        in the swap is then another scan labelled B, which matches one of A's other scans.
        """
        similarity = self.similarity
        to_stranger = similarity.best_match(row, np.array([stranger])).similarity
        other_scans = similarity.other_scans(row)
        partners = similarity.other_scans(stranger)

        for partner in partners.tolist():
            partner_match = similarity.best_match(partner, other_scans)
            if not self._fits_better_elsewhere(partner, partner_match.similarity):
                continue

            evidence = self._evidence_for_moving(row, to_stranger)
            evidence += self._evidence_for_moving(partner, partner_match.similarity)
            n_possible = similarity.n_repeated**2 / 2  # any two repeated scans

            matches = [(row, stranger), (partner, partner_match.row)]
            ending = f", so {self._both_ids(row, stranger)} have probably swapped a scan"
            if len(other_scans) == len(partners) == 1:
                # Swapping the other two scans would pair the four up in just the same way.
                matches += [(stranger, row), (partner_match.row, partner)]
                ending += "; with two scans each, it cannot be told which"

            claims = {accused: self._claim(accused, match, ending) for accused, match in matches}
            yield Relabelling(evidence, n_possible, claims, moves=self._exchange(row, partner))

    def _swaps_of_only_scan(self, row: int, stranger: int) -> Iterator[Relabelling]:
        """Yield the hypotheses that a row, if it is its person's only scan, was swapped.

        Say that ``row`` is labelled A, and matches ``stranger``, which is labelled B. Its partner
        in the swap is then another scan labelled B, which matches none of B's. It has no scan of A
        to match, so there is less evidence than for other swaps.
        """
        similarity = self.similarity
        if len(similarity.other_scans(row)):
            return
        to_stranger = similarity.best_match(row, np.array([stranger])).similarity
        partners = similarity.other_scans(stranger)

        for partner in partners.tolist():
            if not self._fits_better_elsewhere(partner, to_stranger):
                continue

            # The row takes the partner's place among B's scans.
            evidence = self._evidence_for_moving(partner, to_stranger)
            n_possible = len(similarity.people) * len(similarity.rows_of_person)  # as for one label
            claims = self._claims_on_only_scan(row, stranger, partner)
            yield Relabelling(evidence, n_possible, claims, moves=self._exchange(row, partner))

    def _claims_on_only_scan(self, row: int, stranger: int, partner: int) -> dict[int, Diagnosis]:
        """Return the claims that an only scan, which matches ``stranger``, was swapped."""
        similarity = self.similarity
        ending = f", so {self._both_ids(row, stranger)} have probably swapped a scan"
        claims = {}
        if len(similarity.other_scans(stranger)) == 1:
            # Giving the stranger to the row's person would pair the three up in just the same way.
            ending = (
                f", so the scans of {self._both_ids(row, stranger)} are probably mixed up; which "
                "of the three is wrongly labelled cannot be told"
            )
            claims[stranger] = self._claim(stranger, row, ending)

        r = similarity.correlation(row, stranger)
        sentence = f"it matches {{other}} (r = {r:.2f}) as one person's scans do{ending}"
        claims[row] = Diagnosis("mislabelled", sentence, {"r": r}, other=stranger)

        own_r = similarity.correlation(partner, similarity.same_person.rows[partner])
        sentence = (
            f"it does not match the other scans of {self.labels[partner]} (r = {own_r:.2f}), but "
            f"{{other}} matches one of them{ending}"
        )
        claims[partner] = Diagnosis("mislabelled", sentence, {"own": own_r}, other=row)
        return claims

    def _one_person(self, first: int, second: int) -> Iterator[Relabelling]:
        """Yield the hypothesis that the people with these two numbers are one, if it is viable."""
        similarity = self.similarity
        first_rows = similarity.rows_of_person[first]
        second_rows = similarity.rows_of_person[second]
        rows = np.concatenate([first_rows, second_rows]).tolist()
        across = similarity.between(first_rows, second_rows)
        mean = float(across.mean())

        # Nearly all the pairs must match. If only some do, a wrong label explains that better,
        # and so it does if one of the scans fails to match its own id.
        if np.quantile(across, 0.25) < mean / 2 or not self._passes_for_one_person(mean):
            return
        if any(self._fits_better_elsewhere(row, mean) for row in rows):
            return

        ids = self._both_ids(first_rows[0], second_rows[0])
        claims = {}
        for row in rows:
            rows_of_other_id = second_rows if row in first_rows else first_rows
            match = similarity.best_match(row, rows_of_other_id).row
            r = similarity.correlation(row, match)
            sentence = (
                f"it matches {{other}} (r = {r:.2f}) as one person's scans do, so {ids} are "
                "probably one person, unless they are twins"
            )
            claims[row] = Diagnosis("mislabelled", sentence, {"r": r}, other=match)

        evidence = self.evidence.log_likelihood_ratio(mean) * across.size**_PAIRS_EXPONENT
        n_possible = len(similarity.rows_of_person) ** 2 / 2  # any two people
        yield Relabelling(evidence, n_possible, claims)

    def _outsiders(self) -> Iterator[Relabelling]:
        """Yield a hypothesis for each scan that is as unlike its own person as a stranger is.

        Its threshold is passed only where the other scans match their own person beyond doubt.
        """
        similarity = self.similarity
        to_own_person, closest_rows = similarity.same_person
        between = self.evidence.between
        is_unmatched = to_own_person < between.centre + _UNMATCHED_SPREADS * between.spread

        for row in np.flatnonzero(is_unmatched).tolist():
            # No allowance is made for a poor scan here. The other checks rule that out later.
            evidence = -self.evidence.log_likelihood_ratio(to_own_person[row], poor_share=0)
            claims = self._outsider_claims(row, int(closest_rows[row]))
            n_possible = len(to_own_person)  # any scan
            yield Relabelling(evidence, n_possible, claims, matches_nobody=True)

    def _outsider_claims(self, row: int, closest: int) -> dict[int, Diagnosis]:
        """Return the claim on an outsider; if its person has just two scans, on both of them."""
        r = self.similarity.correlation(row, closest)
        sentence = (
            f"it does not match the other scans of {self.labels[row]} (r = {r:.2f}), as "
            "everyone else's do, nor anybody else's"
        )
        accused_rows = [row]
        if len(self.similarity.other_scans(row)) == 1:
            accused_rows.append(closest)
            sentence += _EITHER_MAY_BE_WRONG
        return dict.fromkeys(accused_rows, Diagnosis("mislabelled", sentence, {"own": r}))


def _compatible(candidates: list[Relabelling]) -> list[Relabelling]:
    """Return the candidates that hold together: the likeliest first, and any outsiders last.

    One mistake disturbs several scans, and so suggests several relabellings. Once a scan is
    accused, no later relabelling may accuse it again or rest on a match with it.
    """
    ordered = sorted(
        candidates, key=lambda candidate: (candidate.matches_nobody, -candidate.margin)
    )

    chosen = []
    accused_rows: set[int] = set()
    for candidate in ordered:
        matched_rows = {claim.other for claim in candidate.claims.values()}
        if accused_rows.isdisjoint(candidate.claims) and accused_rows.isdisjoint(matched_rows):
            chosen.append(candidate)
            accused_rows.update(candidate.claims)
    return chosen
