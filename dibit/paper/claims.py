"""What the paper says of its simulations, beside what ours measure."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dibit.paper.experiments import LOW, SPIKED, STEEP, Case, Panel, Results
from dibit.paper.methods import SAMPLE, Method, online, parameter_free

# The paper's words as numbers. The error is so flat about its least that chance moves the best C by 0.1.
_NEAR_C = 0.1 + 1e-9
_COMPARABLE = 1.15
_SLIGHTLY = 1.3
_ALMOST_ALWAYS = 0.9


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


def judge(results: Results) -> list[Claim]:
    return [*_of_tuning(results.figure1), *_of_shrinking(results.figure2), *_of_remarks(results)]


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def _best_c(panel: Panel, estimator: str) -> float:
    return panel.best(estimator).method.setting or 0


def _of_tuning(panels: list[Panel]) -> Iterator[Claim]:
    def ratios(above: str, below: str) -> list[float]:
        return [panel.best(above).error / panel.best(below).error for panel in panels]

    for estimator, symbol, said in (("sign_dithered", "Σ̂_na", 0.7), ("two_bit", "Σ̃_2b", 0.65)):
        best = [_best_c(panel, estimator) for panel in panels]
        yield Claim(
            f"The best C for {symbol} on {LOW} is {said}", f"{best[0]:.2f}", abs(best[0] - said) < _NEAR_C
        )
        gaps = ratios(estimator, "sample")
        yield Claim(
            f"On {SPIKED}, {symbol} needs a larger C and falls further behind Σ̂",
            f"C from {best[0]:.2f} to {best[2]:.2f}; error ratio from {gaps[0]:.2f} to {gaps[2]:.2f}",
            best[2] > best[0] and gaps[2] > gaps[0],
        )
    best = [_best_c(panel, "sign_running_scale") for panel in panels]
    holds = all(0.3 - _NEAR_C < c < 0.4 + _NEAR_C for c in best)
    yield Claim("The best C for Σ̂_a stays at 0.3 to 0.4 in all three cases", _listed(best), holds)
    found = ratios("sign_running_scale", "sign_dithered")
    yield Claim("Tuned Σ̂_a is worse than tuned Σ̂_na", f"error ratios {_listed(found)}", min(found) > 1)
    found = ratios("two_bit", "sign_dithered")
    yield Claim("Tuned Σ̃_2b beats tuned Σ̂_na", f"error ratios {_listed(found)}", max(found) < 1)


def _of_shrinking(panels: list[Panel]) -> Iterator[Claim]:
    def ratio(case: Case, shrink: float, estimator: str) -> float:
        """The error of Σ̃(shrink) over the estimator's, averaged over both of the case's panels."""
        found = [
            panel.errors(parameter_free(shrink)) / panel.errors(panel.of(estimator)[0].method)
            for panel in panels
            if panel.case == case
        ]
        return float(np.mean(found))

    def compared(claim: str, found: list[float], holds: bool) -> Claim:
        noun = "ratios" if len(found) > 1 else "ratio"
        return Claim(claim, f"error {noun} {_listed(found)}", holds)

    found = [ratio(LOW, 1, estimator) for estimator in ("sign_dithered", "two_bit")]
    yield compared(f"On {LOW}, Σ̃ is worse than tuned Σ̂_na and Σ̃_2b", found, min(found) > 1)
    found = [ratio(LOW, shrink, "sample") for shrink in (1, 0.9, 0.7, 0.5)]
    yield Claim(f"On {LOW}, Σ̃(s) improves as s falls from 1 to 0.5", f"{_listed(found)} × Σ̂", _falls(found))
    found = [ratio(LOW, 0.5, "two_bit")]
    yield compared(f"On {LOW}, Σ̃(0.5) is comparable to tuned Σ̃_2b", found, found[0] < _COMPARABLE)

    both = f"On {SPIKED} and {STEEP}"
    found = [ratio(case, 1, "sign_dithered") for case in (SPIKED, STEEP)]
    yield compared(f"{both}, Σ̃ beats tuned Σ̂_na", found, max(found) < 1)
    found = [ratio(case, 1, "two_bit") for case in (SPIKED, STEEP)]
    yield compared(f"{both}, Σ̃ is at most slightly worse than tuned Σ̃_2b", found, max(found) < _SLIGHTLY)
    yield compared(f"{both}, Σ̃ beats tuned Σ̃_2b (concluding remarks)", found, max(found) < 1)
    for shrink in (0.7, 0.5):
        found = [ratio(case, shrink, "two_bit") for case in (SPIKED, STEEP)]
        yield compared(f"{both}, Σ̃({shrink}) beats tuned Σ̃_2b", found, max(found) < 1)

    for case in (LOW, SPIKED, STEEP):
        each = np.concatenate(
            [
                panel.errors(parameter_free(0.5)) / panel.errors(SAMPLE)
                for panel in panels
                if panel.case == case
            ]
        )
        yield Claim(
            f"On {case}, Σ̃(0.5) almost always has under twice the error of Σ̂",
            f"at {np.sum(each < 2)} of {len(each)} points; mean {each.mean():.2f}, most {each.max():.2f} × Σ̂",
            bool(np.mean(each < 2) >= _ALMOST_ALWAYS),
        )


def _of_remarks(results: Results) -> Iterator[Claim]:
    [tuning] = results.tuning
    [figure3] = results.figure3
    excess = float(tuning.errors(online(0.7))[0] / tuning.best("online").error)
    yield Claim(
        "C = 0.7 is near the best for Σ̃_on at n = 500",
        f"best at {_best_c(tuning, 'online'):.2f}; 0.7 has {excess:.2f} × its error",
        excess < _COMPARABLE,
    )
    ratio = float(np.mean(figure3.errors(online(0.7)) / figure3.errors(parameter_free(0.5))))
    yield Claim("Σ̃_on(0.7) is comparable to Σ̃(0.5)", f"error ratio {ratio:.2f}", ratio < _COMPARABLE)
    found = [
        float(tuning.errors(Method("sign_parameter_free", shrink))[0] / tuning.errors(SAMPLE)[0])
        for shrink in (1, 0.9, 0.7, 0.5)
    ]
    yield Claim("Σ̂* too should improve as s falls from 1 to 0.5", f"{_listed(found)} × Σ̂", _falls(found))


def _falls(values: list[float]) -> bool:
    return all(later < earlier for earlier, later in pairwise(values))
