from collections import Counter

import pytest

import densurf.engine.batch_fit


@pytest.fixture
def steps(monkeypatch):
    """`steps(counts)` is a list that gains what each of the optimiser's steps adds to a Counter."""

    def watch(counts):
        found, minimise = [], densurf.engine.batch_fit.minimise

        def watched(objective, *arguments, **options):
            def step(members, theta):
                before = Counter(counts)
                results = objective(members, theta)
                if len(set(members)) == len(members):  # Differences for a Hessian are several steps in one.
                    found.append(dict(counts - before))
                return results

            return minimise(step, *arguments, **options)

        monkeypatch.setattr(densurf.engine.batch_fit, "minimise", watched)
        return found

    return watch
