"""The effects of a treatment."""

from gpuvar.forests.base.kind import COLUMN_OR_NUMBER, DEBIAS, METHOD, TARGET, ForestKind

KIND = ForestKind(
    __name__,
    "a causal forest, fitted with --target and --treatment",
    public={"MatchedCausalForest": "estimator", "plot_targeting": "plot"},
    chosen_by=("target", "treatment"),
    columns={
        **TARGET,
        "treatment": {"metavar": "COL", "help": "estimate its effect on the target"},
        "propensity": {"metavar": COLUMN_OR_NUMBER, "help": "the known chance of being treated"},
        "control": {"help": "the value of --treatment that the others are compared with"},
    },
    parameters=DEBIAS,
    results=METHOD,
)
