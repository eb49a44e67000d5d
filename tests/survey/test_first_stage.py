"""Analyses that take no replicates still see the clusters in them, and say what they leave out."""

import numpy as np
import pandas as pd

import sae_bridge as sb


def test_replicates_stand_for_the_clusters_that_a_file_lacks():
    rng, c = np.random.default_rng(1), np.repeat(np.arange(30), 8)
    data = pd.DataFrame({"c": c, "a": c % 6, "w": 1.0 + c % 3, "y": rng.normal(size=30)[c] + rng.random(240)})
    data = data.assign(**{f"rep{j + 1}": data["w"] * (c != j) * 30 / 29 for j in range(30)})
    replicated = sb.read_survey(data, area="a", weight="w", replicates="rep", replicate_type="jk1")
    clustered = sb.read_survey(data, area="a", weight="w", cluster="c")
    one, other = (sb.cross_validate(s, "y", methods=["direct", "synthetic"]) for s in (replicated, clustered))
    pd.testing.assert_frame_equal(one.table, other.table)
    study = sb.study(replicated, "y", n=100, draws=5, methods=["direct"])
    model = sb.nested_error("y ~ 1", replicated, means={"a": range(6), "N": [900] * 6}, size="N", draws=5)
    for notes in (" ".join(result.notes) for result in (one, study, model)):
        assert "not its replicate weights" in notes and "Variances come from" not in notes
    assert "ignores the survey's clusters" in " ".join(model.notes)
